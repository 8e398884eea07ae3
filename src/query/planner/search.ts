// Answers a read of virtual and partitioned tables on shard 0, where the virtual tables are. Probes find the rows of
// the virtual tables that can matter. The partitioned rows that join to those, or hold their text, are fetched and lent
// to shard 0 for one request. Shard 0 then runs the statement, with the whole index, so ranks are SQLite's own.

import type { Operation, TableImages } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Analysis, type RowStatement } from '../../sql/analysis/analysis.js';
import type { Field } from '../../sql/binder/query.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { statementOf } from '../../sql/syntax/statement.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { Declined, unlessRefused, unlessTooLarge } from '../alternatives.js';
import type { Program } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { namesOf, RowFetcher, type ShardQuery, signatureOf } from '../executor/row-fetcher.js';
import type { Sink } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import type { PlanStep } from '../plan.js';
import { editingOperations, type ShardAccess } from '../route.js';
import { BestMatches } from './best-matches.js';
import type { Fetch } from './fetches.js';
import { GatherPlan } from './gather-plan.js';
import { itemsOf, Probe } from './probe.js';
import { Pushdowns } from './pushdown.js';

/** For each probe, the rowids that it has found. */
type Found = ReadonlyMap<Probe, readonly bigint[]>;

export class Search implements Read {
  readonly #sql: string;
  readonly #probes: readonly Probe[];
  readonly #best: BestMatches | undefined;
  readonly #joined: GatherPlan;
  /** For each index with partitioned content, the fetches of the rows that hold the text of its matches. */
  readonly #contents: ReadonlyMap<Probe, GatherPlan>;
  /**
   * FTS5 fails if it misses a row of a content table, so such rows are fetched only once it has. A view could give
   * wrong text instead, so its rows are always fetched.
   */
  #needsContent: boolean;

  static of(analysis: Analysis, enabled: Optimizations, program: Program): Search | undefined {
    if (!enabled.has('lend-matches') || !analysis.isFullyResolved || program.virtualReads.size === 0) return undefined;
    const probes = analysis.sources.flatMap((source) => Probe.of(analysis, source) ?? []);
    const spread = analysis.sources.filter(({ relation }) => relation.type === 'opaque' && relation.isSpread);
    if (!spread.every((source) => probes.some((probe) => probe.source === source))) return undefined;
    const seeds = probes.flatMap(({ fields }) => fields);
    const joined = new GatherPlan(analysis, enabled, Pushdowns.none(analysis), program, seeds);
    const isWhole = ({ table, matched, keys, first, semiJoin, filters }: Fetch): boolean =>
      !!table.key && !matched && !keys && !first && !semiJoin && filters.length === 0;
    // A whole table is cheaper to gather than to lend.
    if (joined.fetches.some(isWhole)) return undefined;
    const contents = new Map<Probe, GatherPlan>();
    for (const probe of probes.filter(({ isSpread }) => isSpread)) {
      const plan = contentPlan(analysis, enabled, program, probe);
      if (plan === undefined) return undefined;
      contents.set(probe, plan);
    }
    const plans = [joined, ...contents.values()];
    if ([...program.tables].some((table) => table.key && !plans.some(({ tables }) => tables.has(table))))
      return undefined;
    const [probe, second] = probes;
    const best = enabled.has('best-matches') && probe && !second ? BestMatches.of(analysis, probe) : undefined;
    return new Search(analysis, probes, best, joined, contents);
  }

  private constructor(
    { statement, schema }: Analysis,
    probes: readonly Probe[],
    best: BestMatches | undefined,
    joined: GatherPlan,
    contents: ReadonlyMap<Probe, GatherPlan>,
  ) {
    this.#sql = statement.sql;
    this.#probes = probes;
    this.#best = best;
    this.#joined = joined;
    this.#contents = contents;
    this.#needsContent = [...contents.keys()].some(({ table }) => !schema.table(table.content ?? ''));
  }

  /** It fetches only the first of the matches. */
  get hasLimit(): boolean {
    return this.#best !== undefined;
  }

  explain(params: readonly Value[]): PlanStep[] {
    const texts = [...this.#contents.keys()].map(({ table }) => table.content);
    return [
      ...this.#probes.map(({ sql }): PlanStep => ['search', [0], this.#best?.sql ?? sql]),
      ...this.#joined.explain(params, (fetch) => isNeedless(this.#joined, fetch)),
      [
        'lend',
        [0],
        `those rows${texts.length > 0 ? `, and the matches in ${texts.join(', ')} if it needs their text` : ''}`,
      ],
      ['run', [0], this.#sql],
    ];
  }

  async run<Result>(access: ShardAccess, params: readonly Value[], sink: Sink<Result>): Promise<Result> {
    for (let hasContent = this.#needsContent; ; hasContent = true) {
      try {
        return await unlessTooLarge(this.#answer(access, params, sink, hasContent));
      } catch (error) {
        if (!(error instanceof SprintError) || error.code !== 'SQLITE_CORRUPT_VTAB') throw error;
        // Either the index is out of step with its content, or SQLite read a row before a condition ruled it out.
        if (hasContent) throw new Declined(error);
        this.#needsContent = true;
      }
    }
  }

  async #answer<Result>(
    access: ShardAccess,
    params: readonly Value[],
    sink: Sink<Result>,
    withContent: boolean,
  ): Promise<Result> {
    const fetcher = new RowFetcher(access);
    const finish = async (found: Found, query: ShardQuery): Promise<Result> => {
      const lent = await this.#rowsToLend(access, params, found, withContent);
      const lend = (operation: Operation): Operation =>
        operation.type === 'statement' && lent.length > 0 ? { ...operation, lent } : operation;
      return unlessRefused(sink.fromShards(editingOperations(access, lend), query));
    };
    const [first] = this.#probes;
    if (first && this.#best && (this.#best.isExact || sink.countRows)) {
      for await (const { rowids, query, enoughRows } of this.#best.attempts(fetcher, params)) {
        const result = await finish(new Map([[first, rowids]]), query);
        if ((sink.countRows?.(result) ?? 0) >= enoughRows) return result;
      }
    }
    const found = new Map<Probe, bigint[]>();
    const isUsed = (probe: Probe) =>
      (withContent && probe.isSpread) ||
      this.#joined.fetches.some(({ matched }) => matched?.field.source === probe.source);
    for (const probe of this.#probes.filter(isUsed))
      found.set(probe, itemsOf(await probe.list(fetcher, params)).map(BigInt));
    return finish(found, { sql: this.#sql, params, shards: [0], keys: undefined });
  }

  async #rowsToLend(
    access: ShardAccess,
    params: readonly Value[],
    found: Found,
    withContent: boolean,
  ): Promise<TableImages[]> {
    const fetcher = new RowFetcher(access);
    const rowsByTable = new Map<Table, Map<unknown, { after: ExactValue[] }>>();
    const gather = async (plan: GatherPlan, probeFor: (field: Field) => Probe | undefined): Promise<void> => {
      const valuesOf = async (field: Field): Promise<readonly ExactValue[]> => {
        const probe = probeFor(field);
        return (await probe?.valuesOf(fetcher, field, found.get(probe) ?? [])) ?? [];
      };
      for (const [{ table }, rows] of await plan.gather(
        fetcher,
        params,
        (fetch) => isNeedless(plan, fetch),
        valuesOf,
      )) {
        if (table.key === undefined) continue;
        const kept = rowsByTable.get(table) ?? new Map();
        const key = table.imageColumns.indexOf(table.key);
        const identity = table.identity.map((column) => table.imageColumns.indexOf(column));
        rowsByTable.set(table, kept);
        for (const after of rows) {
          if (shardOf(keyOf(after[key] ?? null), access.catalog) === 0) continue;
          const values = identity.map((position) => after[position] ?? null);
          kept.set(table.id ? values[0] : signatureOf(values), { after });
        }
      }
    };
    await gather(this.#joined, (field) => this.#probes.find(({ source }) => source === field.source));
    for (const [probe, plan] of withContent ? this.#contents : []) await gather(plan, () => probe);
    return [...rowsByTable]
      .filter(([, rows]) => rows.size > 0)
      .map(([table, rows]) => ({ table: table.name, columns: namesOf(table.imageColumns), rows: [...rows.values()] }));
  }
}

/** Plans the fetches of the query by which FTS5 reads the text of its rows. */
function contentPlan(
  { schema }: Analysis,
  enabled: Optimizations,
  program: Program,
  { table }: Probe,
): GatherPlan | undefined {
  const [index, content, id] = [table.name, table.content ?? '', table.contentRowid].map(quoteName);
  const sql = `SELECT 1 FROM ${index} AS matches, ${content} AS content WHERE content.${id} = matches.rowid`;
  const analysis = new Analysis(schema, statementOf(sql) as RowStatement);
  const [matches, ...others] = analysis.sources;
  if (!analysis.isFullyResolved || others.some(({ relation }) => relation.type === 'opaque')) return undefined;
  return new GatherPlan(analysis, enabled, Pushdowns.none(analysis), program, matches?.fields.slice(0, 1));
}

/** Shard 0 has all of a table that is not partitioned, so its rows are fetched only to narrow another fetch. */
function isNeedless({ fetches }: GatherPlan, fetch: Fetch): boolean {
  return !fetch.table.key && !fetches.some(({ semiJoin }) => semiJoin?.fetch === fetch);
}
