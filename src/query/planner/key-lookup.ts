// Finds the partition key of a row that a statement names by a unique column. The key is added to the statement's
// condition, where it changes nothing, and the statement is planned again. It then usually needs one shard.

import { Analysis, type RowStatement } from '../../sql/analysis/analysis.js';
import { keysOf } from '../../sql/analysis/co-location.js';
import { constantsFrom } from '../../sql/analysis/predicates.js';
import { type UniqueMatch, uniqueMatchesIn } from '../../sql/analysis/unique-match.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import { entryHash } from '../../sql/constraints/entry-hash.js';
import type { Tuple } from '../../sql/constraints/projection.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import { applyEdits } from '../../sql/syntax/edits.js';
import { rangeOf } from '../../sql/syntax/render.js';
import { statementOf } from '../../sql/syntax/statement.js';
import { fromExact, identical, type Value } from '../../sql/values.js';
import { lazy } from '../alternatives.js';
import type { Cursor, SpoolingPlan } from '../executor/cursor.js';
import { lookUpEntries } from '../executor/row-finder.js';
import { stepsOf } from '../explain.js';
import { distributed, type Planned, type PlanStep, runRoute } from '../plan.js';
import type { ShardAccess } from '../route.js';

/** With no more shards than this, asking all at once for an id is quicker than asking twice. */
const FEW_SHARDS = 3;

/** A statement with one more parameter. For each of its parameters, `sources` has the original's index, or -1. */
interface Rewritten {
  readonly analysis: Analysis;
  readonly sources: readonly number[];
}

export class KeyLookup implements SpoolingPlan {
  readonly #analysis: Analysis;
  readonly #match: UniqueMatch;
  readonly #sources: readonly number[];
  readonly #withKey: () => SpoolingPlan;
  readonly #withoutKey: SpoolingPlan;

  /** `plan` plans the rewritten statement, and `withoutKey` is the plan of the original. */
  static of(
    analysis: Analysis,
    withoutKey: SpoolingPlan,
    plan: (analysis: Analysis) => SpoolingPlan,
  ): KeyLookup | undefined {
    const { shards, globalIndexes = [] } = analysis.schema.catalog;
    if (shards === 1 || analysis.locality.keys || (globalIndexes.length === 0 && shards <= FEW_SHARDS))
      return undefined;
    const unkeyed = unkeyedSources(analysis);
    const match = uniqueMatchesIn(analysis).find(
      ({ source, key }) => unkeyed.includes(source) && (key.entries !== undefined || shards > FEW_SHARDS),
    );
    const rewritten = match && withKeyParameter(analysis, match);
    if (!match || !rewritten || unkeyedSources(rewritten.analysis).length >= unkeyed.length) return undefined;
    return new KeyLookup(
      analysis,
      match,
      rewritten.sources,
      lazy(() => plan(rewritten.analysis)),
      withoutKey,
    );
  }

  private constructor(
    analysis: Analysis,
    match: UniqueMatch,
    sources: readonly number[],
    withKey: () => SpoolingPlan,
    withoutKey: SpoolingPlan,
  ) {
    this.#analysis = analysis;
    this.#match = match;
    this.#sources = sources;
    this.#withKey = withKey;
    this.#withoutKey = withoutKey;
  }

  route(params: Value[], foreignKeys: boolean, cursor?: Cursor): Planned {
    const tuple = this.#match.tupleFor(params);
    // A cursor's route is made before the statement runs, so it cannot depend on a key.
    if (tuple === undefined || cursor) return this.#withoutKey.route(params, foreignKeys, cursor);
    const routeFor = (key: Value): Planned =>
      this.#withKey().route(
        this.#sources.map((index) => (index < 0 ? key : (params[index] ?? null))),
        foreignKeys,
      );
    return distributed(
      this.#analysis.change !== undefined,
      () => this.#explain(tuple, routeFor(null)),
      async (access) => {
        const key = await this.#keyOf(access, tuple);
        return runRoute(access, key === undefined ? this.#withoutKey.route(params, foreignKeys) : routeFor(key));
      },
    );
  }

  /** Returns undefined if the row may have any key. If there is no such row, any key will do. */
  async #keyOf(access: ShardAccess, tuple: Tuple): Promise<Value | undefined> {
    const { projection, entries } = this.#match.key;
    if (entries === undefined) {
      const { name, key, id } = projection.table;
      const sql = `SELECT ${quoteName(key?.name ?? '')} FROM main.${quoteName(name)} WHERE ${quoteName(id?.name ?? '')} = ?`;
      const [result] = await access.send(this.#firstShard(tuple), [
        { type: 'statement', sql, params: tuple.map(fromExact) },
      ]);
      return result?.rows[0]?.[0];
    }
    const [[key = null, ...others] = []] = (
      await lookUpEntries(access, entries, [entryHash(projection, tuple)])
    ).values();
    return others.every((other) => identical(other, key)) ? fromExact(key) : undefined;
  }

  /** The shard of the entry, or the one that would have generated the id. A row usually stays on that. */
  #firstShard(tuple: Tuple): number {
    const { projection, entries } = this.#match.key;
    const key = entries === undefined ? keyOf(tuple[0] ?? null) : entryHash(projection, tuple);
    return shardOf(key, this.#analysis.schema.catalog);
  }

  #explain(tuple: Tuple, sample: Planned): PlanStep[] {
    const { projection, entries } = this.#match.key;
    const { table, parts } = projection;
    const columns = parts.map(({ sql, column }) => column?.name ?? sql).join(', ');
    const otherwise = entries === undefined ? '; if it is not there, every shard runs the statement' : '';
    return [
      [
        'look up',
        [this.#firstShard(tuple)],
        `the ${table.key?.name} of the row of ${table.name} with this ${columns}${otherwise}`,
      ],
      ...stepsOf(sample).map(
        ([step, shards, detail]): PlanStep => [
          step,
          typeof shards === 'object' && shards.length === 1 ? 'one' : shards,
          detail,
        ],
      ),
    ];
  }
}

function unkeyedSources({ locality, predicates }: Analysis) {
  const constants = constantsFrom(predicates);
  return locality.partitioned.filter((source) => !keysOf(source, constants));
}

/** The text keeps the spelling of its own parameters, since that can be a column's name. */
function withKeyParameter({ schema, statement }: Analysis, { source, test }: UniqueMatch): Rewritten | undefined {
  const { sql, parameters } = statement;
  const count = parameters.names.length;
  const column = `${quoteName(source.alias)}.${quoteName(source.shape?.key?.name ?? '')}`;
  const { start, end } = rangeOf(test);
  for (const parameter of count < MAX_PARAMETERS ? [`:key_${count}`, `?${count + 1}`] : []) {
    const text = `(${sql.slice(start, end)} AND ${column} IS ${parameter})`;
    const rewritten = statementOf(applyEdits(sql, [{ start, end, text }])) as RowStatement;
    const uses = [...parameters.indexAt];
    const olds = [...uses.filter(([at]) => at < end), [end, -1], ...uses.filter(([at]) => at >= end)].map(
      ([, index]) => index,
    );
    const news = [...rewritten.parameters.indexAt.values()];
    const sources = rewritten.parameters.names.map((_, index) => olds[news.indexOf(index)] ?? count);
    // A new parameter can take a number that the text uses further on.
    if (news.every((index, use) => sources[index] === olds[use]))
      return { analysis: new Analysis(schema, rewritten), sources };
  }
  return undefined;
}
