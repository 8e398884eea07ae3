// The reference executor with fewer rows to fetch. Blocks that the shards can run are pushed down, and each other use
// of a table fetches only the rows that can matter to it. A table that SQLite's program opens, but of which the binder
// knows no use, is left to the reference executor, which fetches all of it.

import { invariant } from '../../runtime/invariant.js';
import { isBytes } from '../../runtime/realm.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import type { Term } from '../../sql/analysis/constants.js';
import { distinctKeys, KeyList } from '../../sql/analysis/key-list.js';
import type { Field } from '../../sql/binder/query.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import { PARTIAL_SUM } from '../../sql/syntax/functions.js';
import { Template } from '../../sql/syntax/render.js';
import type { ExactValue, Key, Value } from '../../sql/values.js';
import { memoryOf } from '../../sqlite/row-memory.js';
import { unlessFailed } from '../alternatives.js';
import type { Program } from '../executor/program.js';
import {
  distinctValues,
  MAX_LOOKUPS,
  type RowFetcher,
  type Rows,
  type ShardQuery,
  selectFrom,
} from '../executor/row-fetcher.js';
import type { Optimizations } from '../optimizations.js';
import { chunksOf, isSqliteError, type PlanStep, placeholders, shardsOf } from '../plan.js';
import { type Fetch, fetchesFor } from './fetches.js';
import type { Pushdowns } from './pushdown.js';
import type { Pushdown } from './pushdown-draft.js';

const MAX_LOOKUP_BYTES = 16 * 2 ** 20;

export class GatherPlan {
  readonly fetches: readonly Fetch[];
  readonly #analysis: Analysis;
  readonly #program: Program;
  /** SQLite's own sum() is exact and fast for integers. Once a shard's part is a real or overflows, this is false. */
  readonly #usesPlainSums = new Map<Pushdown, boolean>();
  readonly #templates = new Map<Fetch | Pushdown, Template>();
  readonly #keyLists = new Map<readonly Term[], KeyList>();

  /** `program` is that of the statement with the merges of the `pushdowns` in it. `gather` needs the values of the `probed` fields. */
  constructor(
    analysis: Analysis,
    enabled: Optimizations,
    pushdowns: Pushdowns,
    program: Program,
    probed?: readonly Field[],
  ) {
    this.#analysis = analysis;
    this.#program = program;
    const sources = pushdowns.sources.filter(({ shape }) => shape && program.tables.has(shape));
    this.fetches = fetchesFor(analysis, sources, enabled, probed);
    for (const pushdown of pushdowns.all) this.#chooseSums(pushdown, !pushdown.sumsReals);
    for (const fetch of this.fetches) {
      const { table, source, filters, first = '' } = fetch;
      const where = filters.length > 0 ? ` WHERE ${filters.join(' AND ')}` : '';
      const select = `${selectFrom(table, program.columnsOf(table))} AS ${quoteName(source.alias || table.name)}`;
      this.#templates.set(fetch, new Template(select + where + first));
    }
  }

  get catalog(): Catalog {
    return this.#analysis.schema.catalog;
  }

  /** The tables whose rows it chooses. */
  get tables(): Set<Table> {
    return new Set(this.fetches.map(({ table }) => table));
  }

  /** Leaves out the fetches whose rows the caller brings itself. Gives the rows of the others. */
  async gather(
    fetcher: RowFetcher,
    params: readonly Value[],
    skips: (fetch: Fetch) => boolean = () => false,
    valuesOf: (probed: Field) => Promise<readonly ExactValue[]> = async () => [],
  ): Promise<Map<Fetch, Rows>> {
    const fetched = new Map<Fetch, Rows>();
    for (const fetch of this.fetches) {
      if (skips(fetch)) continue;
      if (fetch.matched) {
        fetched.set(
          fetch,
          await this.#lookUp(fetcher, fetch, fetch.matched.column, params, await valuesOf(fetch.matched.field)),
        );
        continue;
      }
      const query = this.#semiJoined(fetch, this.query(fetch, params), fetched);
      // A filter can fail on a row that SQLite would have ruled out by another condition first.
      const rows =
        query && (await unlessFailed(fetcher.fetch(fetch.table, this.#program.columnsOf(fetch.table), query)));
      fetched.set(fetch, rows ?? []);
    }
    for (const pushdown of this.#usesPlainSums.keys()) {
      const columns = pushdown.declarations.map((_, index) => `$${index + 1}`);
      fetcher.keep(pushdown.name, columns, await unlessFailed(this.#partialResults(fetcher, pushdown, params)));
    }
    return fetched;
  }

  explain(params: readonly Value[], skips: (fetch: Fetch) => boolean = () => false): PlanStep[] {
    const stepFor = (step: string, part: Fetch | Pushdown, more = ''): PlanStep => {
      const { shards, sql } = this.query(part, params);
      return [step, shards, sql + more];
    };
    const gathers = this.fetches
      .filter((fetch) => !skips(fetch))
      .map((fetch) => {
        const { semiJoin: join, matched } = fetch;
        if (matched) return stepFor('gather', fetch, `, for the matches in ${matched.column.name}`);
        const narrowed =
          join && `, for the values of ${join.fetch.table.name}.${join.earlier.name} in ${join.column.name}`;
        return stepFor('gather', fetch, narrowed);
      });
    return [...gathers, ...[...this.#usesPlainSums.keys()].map((pushdown) => stepFor('push down', pushdown))];
  }

  /** What the shards are asked, before any semi-join. */
  query(part: Fetch | Pushdown, params: readonly Value[]): ShardQuery {
    const template = this.#templates.get(part);
    invariant(template, 'a plan is asked only for its own fetches and pushdowns');
    const query = { sql: template.sql, params: template.bind(params), hasExactParams: true };
    if ('table' in part) {
      const keys = this.#keys(part.keys, params);
      return { ...query, keys, shards: this.#shards(part.table, keys) };
    }
    const shards = shardsOf(this.#keys(part.shardKeys, params), this.#analysis.schema.catalog);
    return { ...query, shards, keys: this.#keys(part.lockKeys, params) };
  }

  async #partialResults(fetcher: RowFetcher, pushdown: Pushdown, params: readonly Value[]): Promise<Rows> {
    if (pushdown.sums.length > 0 && this.#usesPlainSums.get(pushdown)) {
      try {
        const rows = await fetcher.readForScratch(this.query(pushdown, params));
        if (!hasRealAt(rows, pushdown.sums)) return rows;
        fetcher.discard(rows);
      } catch (error) {
        if (!isSqliteError(error) || error.message !== 'integer overflow') throw error;
      }
      this.#chooseSums(pushdown, false);
    }
    return fetcher.readForScratch(this.query(pushdown, params));
  }

  #chooseSums(pushdown: Pushdown, plain: boolean): void {
    this.#usesPlainSums.set(pushdown, plain);
    this.#templates.set(pushdown, new Template(pushdown.shardSql(plain ? 'sum' : PARTIAL_SUM)));
  }

  async #lookUp(
    fetcher: RowFetcher,
    fetch: Fetch,
    column: Column,
    params: readonly Value[],
    values: readonly ExactValue[],
  ): Promise<Rows> {
    const query = this.query(fetch, params);
    const size = Math.max(1, Math.min(MAX_LOOKUPS, MAX_PARAMETERS - query.params.length));
    const rows: ExactValue[][][] = [];
    for (const chunk of chunksOf(distinctValues(values), size))
      rows.push(await unlessFailed(fetcher.read(this.#heldTo(fetch, query, column, chunk))));
    return rows.flat();
  }

  /** Gives undefined if the earlier fetch has found nothing to look up. */
  #semiJoined(fetch: Fetch, query: ShardQuery, fetched: ReadonlyMap<Fetch, Rows>): ShardQuery | undefined {
    const { semiJoin } = fetch;
    const earlier = semiJoin && fetched.get(semiJoin.fetch);
    const position = semiJoin ? this.#program.columnsOf(semiJoin.fetch.table).indexOf(semiJoin.earlier) : -1;
    const values = earlier && position >= 0 ? valuesToLookUp(earlier, position) : undefined;
    if (!semiJoin || !values || values.length > MAX_PARAMETERS - query.params.length) return query;
    return values.length === 0 ? undefined : this.#heldTo(fetch, query, semiJoin.column, values);
  }

  #heldTo({ table, filters }: Fetch, query: ShardQuery, column: Column, values: readonly ExactValue[]): ShardQuery {
    const keys = column === table.key ? distinctKeys(values) : query.keys;
    const test = `${quoteName(column.name)} IN (${placeholders(values.length)})`;
    const sql = `${query.sql} ${filters.length > 0 ? 'AND' : 'WHERE'} ${test}`;
    return { ...query, sql, params: [...query.params, ...values], keys, shards: this.#shards(table, keys) };
  }

  #shards(table: Table, keys: readonly Key[] | undefined): number[] {
    return table.key ? shardsOf(keys, this.#analysis.schema.catalog) : [0];
  }

  #keys(terms: readonly Term[] | undefined, params: readonly Value[]): Key[] | undefined {
    if (terms === undefined) return undefined;
    const list = this.#keyLists.get(terms) ?? new KeyList(terms, this.#analysis.statement.renderer);
    this.#keyLists.set(terms, list);
    return list.keys(params);
  }
}

function hasRealAt(rows: Rows, positions: readonly number[]): boolean {
  for (const row of rows) if (positions.some((position) => typeof row[position] === 'number')) return true;
  return false;
}

/** The values in one column of some rows, unless they are too many or too long to be worth looking up. */
function valuesToLookUp(rows: Rows, position: number): ExactValue[] | undefined {
  const values = new Set<ExactValue>();
  let bytes = 0;
  for (const row of rows) {
    const value = row[position] ?? null;
    if (value === null || values.has(value)) continue;
    // A blob points into its page, and would keep all of that in memory.
    values.add(isBytes(value) ? Buffer.from(value) : value);
    bytes += memoryOf([value]);
    if (values.size > MAX_LOOKUPS || bytes > MAX_LOOKUP_BYTES) return undefined;
  }
  return [...values];
}
