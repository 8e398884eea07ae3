// Chooses how to answer a SELECT. It takes the first of these that applies:
//
// 1. One shard has all the rows that the statement needs.
// 2. Each shard runs the statement, and their rows together are the answer.
// 3. It reads virtual tables. Either their matches are bound in their place, or shard 0 is lent the rows that it needs.
// 4. Its uncorrelated subqueries run first, and what is left is planned again.
// 5. Its small single tables are broadcast.
// 6. The client finishes it, from partial results and the rows that can matter.
// 7. The client finishes it from whole tables, because a shard failed on something that SQLite may never evaluate.
//
// 4 and 5 move rows of their own. So where every partitioned table has some condition, 6 is first tried on a small
// budget.

import { Analysis, type RowStatement } from '../../sql/analysis/analysis.js';
import { coLocationOf } from '../../sql/analysis/co-location.js';
import { KeyList } from '../../sql/analysis/key-list.js';
import { blocksOf, blocksUnder } from '../../sql/binder/query.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { shardOf } from '../../sql/catalog/keys.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { statementOf } from '../../sql/syntax/statement.js';
import type { Key, Value } from '../../sql/values.js';
import { firstAccepted, lazy, unlessTooLarge } from '../alternatives.js';
import type { Cursor, SpoolingPlan } from '../executor/cursor.js';
import { budgetOf, type IntakeLimit } from '../executor/intake.js';
import { Program } from '../executor/program.js';
import { type Read, routeOf } from '../executor/read.js';
import type { Sink } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { direct, type Planned, type PlanStep, shardsOf } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { Broadcast } from './broadcast.js';
import { GatherRead } from './gather-read.js';
import { inheritedOrder } from './inherited-order.js';
import { bindMatches } from './match-list.js';
import { reducesRows } from './pushdown.js';
import { Search } from './search.js';
import { SubqueryBinding } from './subquery-binding.js';

const TRIAL: IntakeLimit = { ...budgetOf(100), isStrict: true };

export class ReadPlan implements SpoolingPlan, Read {
  readonly #analysis: Analysis;
  readonly #enabled: Optimizations;
  readonly #program = lazy(() => {
    const program = new Program(this.#analysis.schema, this.#analysis.statement.sql);
    if (program.refusal) throw program.refusal;
    return program;
  });
  readonly #onEachShard = lazy(() => this.#planOnEachShard());
  readonly #search = lazy(() => Search.of(this.#analysis, this.#enabled, this.#program()));
  readonly #matchList = lazy(() => this.#planMatchList());
  readonly #pushedDown = lazy(() => GatherRead.withPushdowns(this.#analysis, this.#enabled, this.#program()));
  readonly #unchanged = lazy(() => GatherRead.unchanged(this.#analysis, this.#enabled, this.#program()));
  readonly #shortcuts = lazy(() => [this.#planBinding(), this.#planBroadcast()].filter((read) => read !== undefined));

  /** Plans a SELECT that was written from parts of another statement, and that takes that statement's parameters. */
  static ofPart(schema: Schema, enabled: Optimizations, sql: string): ReadPlan {
    return new ReadPlan(new Analysis(schema, statementOf(sql) as RowStatement), enabled);
  }

  constructor(analysis: Analysis, enabled: Optimizations) {
    this.#analysis = analysis;
    this.#enabled = enabled;
  }

  route(params: Value[], _foreignKeys: boolean, cursor?: Cursor): Planned {
    const { statement, locality, needsShardZero } = this.#analysis;
    const keys = this.#analysis.keys(params);
    const shard = soleShard(this.#analysis, this.#enabled, keys);
    if (shard === undefined) {
      const { columns, loops } = this.#program();
      return { ...routeOf(this, columns, params, cursor), readsAllKeys: keys === undefined, isPointRead: !loops };
    }
    return direct(
      false,
      needsShardZero || locality.partitioned.length > 0 ? shard : undefined,
      statement.sql,
      params,
      keys,
    );
  }

  run<Result>(access: ShardAccess, params: readonly Value[], sink: Sink<Result>): Promise<Result> {
    const own = params.slice(0, this.#analysis.statement.parameters.names.length);
    return firstAccepted(this.#reads(own), (read) => read.run(access, own, sink));
  }

  explain(params: readonly Value[]): PlanStep[] {
    const [first] = this.#reads(params);
    return first?.explain(params) ?? [];
  }

  *#reads(params: readonly Value[]): Generator<Read> {
    const shard = soleShard(this.#analysis, this.#enabled, this.#analysis.keys(params));
    const onShards = shard === undefined ? this.#onEachShard() : this.#onShards(() => [shard]);
    if (onShards) return yield onShards;
    const search = this.#search();
    const matchList = search?.hasLimit ? undefined : this.#matchList();
    if (matchList) yield matchList;
    if (search) yield search;
    const gather = this.#gather;
    const [shortcut] = gather.plan.fetches.length > 0 ? this.#shortcuts() : [];
    const isNarrowed = gather.plan.fetches.every(
      ({ table, keys, first, semiJoin, filters }) => !table.key || keys || first || semiJoin || filters.length > 0,
    );
    if (shortcut && isNarrowed && this.#enabled.has('trial-gather')) {
      const otherwise: PlanStep = ['or', undefined, `if that is more than ${TRIAL.rows} rows, these steps instead`];
      yield {
        explain: (values) => [...gather.explain(values), otherwise, ...shortcut.explain(values)],
        run: (access, values, sink) => gather.run(access, values, sink, TRIAL),
      };
    }
    if (shortcut) yield* this.#shortcuts();
    yield gather;
    if (this.#pushedDown()) yield this.#unchanged();
    yield GatherRead.unchanged(this.#analysis, new Set(['drop-columns']), this.#program());
  }

  get #gather(): GatherRead {
    return this.#pushedDown() ?? this.#unchanged();
  }

  /** Runs the statement as it is, and appends the shards' rows to each other. */
  #onShards(shardsFor: (params: readonly Value[]) => number[]): Read {
    const analysis = this.#analysis;
    const { sql } = analysis.statement;
    return {
      explain: (params) => [['run', shardsFor(params), sql]],
      run: (access, params, sink) =>
        sink.fromShards(access, { sql, params, keys: analysis.keys(params), shards: shardsFor(params) }),
    };
  }

  #planOnEachShard(): Read | undefined {
    const { query, isFullyResolved, statement, schema } = this.#analysis;
    const [block, second] = query.blocks;
    this.#program();
    if (!this.#enabled.has('run-on-each-shard') || !isFullyResolved || !block || second) return undefined;
    if (reducesRows(block) || query.node?.orderBy || inheritedOrder(block)?.length !== 0) return undefined;
    const coLocation = coLocationOf(blocksUnder(block));
    const keys = coLocation?.keys && new KeyList(coLocation.keys, statement.renderer);
    return coLocation?.groupsByKey
      ? this.#onShards((params) => shardsOf(keys?.keys(params), schema.catalog))
      : undefined;
  }

  #planMatchList(): Read | undefined {
    const planRead = (sql: string): ReadPlan => ReadPlan.ofPart(this.#analysis.schema, this.#enabled, sql);
    return this.#enabled.has('bind-matches') ? bindMatches(this.#analysis, planRead) : undefined;
  }

  #planBinding(): Read | undefined {
    const planRead = (sql: string): ReadPlan => ReadPlan.ofPart(this.#analysis.schema, this.#enabled, sql);
    const binding = SubqueryBinding.of(this.#analysis, this.#enabled, this.#program(), planRead);
    const plans = new BoundedCache(planRead);
    return (
      binding && {
        explain: (params) => binding.explain(params, (bound) => plans.get(bound.sql).explain(bound.params)),
        run: (access, params, sink) =>
          unlessTooLarge(
            binding.bind(access, params).then((bound) => plans.get(bound.sql).run(access, bound.params, sink)),
          ),
      }
    );
  }

  #planBroadcast(): Read | undefined {
    const partitioned = this.#gather.plan.fetches.filter(({ table }) => table.key);
    const reduces = blocksOf(this.#analysis.query).some(reducesRows);
    // Otherwise every row that the client fetches is likely to be in the answer.
    if (!partitioned.some(({ keys, first, semiJoin }) => !first && (reduces || !(keys || semiJoin)))) return undefined;
    return Broadcast.of(this.#analysis, this.#enabled, this.#program(), (analysis) =>
      new ReadPlan(analysis, this.#enabled).#withoutPartitionedFetch(),
    );
  }

  #withoutPartitionedFetch(): Read | undefined {
    const onEachShard = this.#onEachShard();
    if (onEachShard) return onEachShard;
    const pushedDown = this.#pushedDown();
    return pushedDown?.plan.fetches.every(({ table }) => !table.key) ? pushedDown : undefined;
  }
}

/** The shard that holds every row that a statement can touch, if there is one. */
export function soleShard(
  { schema: { catalog }, needsShardZero }: Analysis,
  enabled: Optimizations,
  keys: readonly Key[] | undefined,
): number | undefined {
  if (catalog.shards === 1) return 0;
  // What touches no partitioned table goes to one shard in any case, since only shard 0 has the virtual tables.
  if (keys === undefined || (keys.length > 0 && !enabled.has('route-by-key'))) return undefined;
  let sole = needsShardZero ? 0 : undefined;
  for (const key of keys) {
    const shard = shardOf(key, catalog);
    if (sole !== undefined && shard !== sole) return undefined;
    sole = shard;
  }
  return sole ?? 0;
}
