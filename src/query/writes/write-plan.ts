// Chooses how to run an INSERT, UPDATE or DELETE. It takes the first of these that applies:
//
// 1. One shard has all the rows that the statement touches.
// 2. It writes replicated tables, so shard 0 runs it and the others copy the changed rows.
// 3. Each shard runs it on its own rows.
// 4. It is an INSERT, whose rows are worked out first and sent to their shards.
// 5. Its uncorrelated subqueries run first, and what is left is planned again.
// 6. The client runs it, and sends the shards the changed rows.
//
// If it involves a constraint that spans shards, 1 to 4 are only tried, and give way to 6 if another key is involved.

import { invariant } from '../../runtime/invariant.js';
import { Analysis, type Change, type RowStatement } from '../../sql/analysis/analysis.js';
import { KeyList } from '../../sql/analysis/key-list.js';
import { writeCoLocation } from '../../sql/analysis/write-co-location.js';
import { blocksUnder } from '../../sql/binder/query.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { statementOf } from '../../sql/syntax/statement.js';
import type { Key, Value } from '../../sql/values.js';
import { firstAccepted, lazy } from '../alternatives.js';
import { spanningRoute } from '../constraints/spanning-write.js';
import { Intake, RESULT_LIMIT } from '../executor/intake.js';
import { Program } from '../executor/program.js';
import { stepsOf } from '../explain.js';
import type { Optimizations } from '../optimizations.js';
import {
  allShards,
  type Distributed,
  direct,
  distributed,
  highestIdOf,
  keysOn,
  NO_RESULT,
  type Plan,
  type Planned,
  runRoute,
  shardsOf,
} from '../plan.js';
import { ReadPlan, soleShard } from '../planner/read-plan.js';
import { type Bound, SubqueryBinding } from '../planner/subquery-binding.js';
import type { ShardAccess } from '../route.js';
import { CoordinatorWrite } from './coordinator-write.js';
import { InsertRows } from './insert-rows.js';
import { Insertion } from './insertion.js';
import { canCopy, repeatability, runAndCopy, runAndRepeat } from './replication.js';
import { embedsInsertedJson } from './upsert-subtypes.js';
import { virtualInsertion } from './virtual-insertion.js';
import type { WriteContext } from './write-context.js';

type MultiShardPlan = (params: Value[], keys: Key[] | undefined) => Planned;

export class WritePlan implements Plan {
  readonly #analysis: Analysis;
  readonly #change: Change;
  readonly #enabled: Optimizations;
  readonly #needsClient: boolean;
  /** The plan for several shards depends on whether foreign keys are on. */
  readonly #multiShardPlans = new Map<boolean, MultiShardPlan>();
  readonly #clientPlans = new Map<boolean, MultiShardPlan>();

  constructor(analysis: Analysis, change: Change, enabled: Optimizations) {
    this.#analysis = analysis;
    this.#change = change;
    this.#enabled = enabled;
    this.#needsClient = embedsInsertedJson(change.write);
  }

  route(params: Value[], foreignKeys: boolean): Planned {
    const { spanning } = this.#change.onShard;
    if (!spanning.applies(foreignKeys)) return this.#route(params, foreignKeys);
    const inClient = (): Planned => this.#inClient(foreignKeys)(params, undefined);
    if (spanning.needsClient(foreignKeys)) return inClient();
    const route = this.#route(params, foreignKeys);
    if (route.type === 'distributed' && route.settles) return route;
    return spanningRoute(this.#analysis.schema, spanning, foreignKeys, route, (access) => runRoute(access, inClient()));
  }

  #route(params: Value[], foreignKeys: boolean): Planned {
    const { statement, writesReplicated, schema } = this.#analysis;
    const keys = this.#analysis.keys(params);
    const shard =
      writesReplicated && schema.catalog.shards > 1 ? undefined : soleShard(this.#analysis, this.#enabled, keys);
    if (shard !== undefined && !this.#needsClient) return direct(true, shard, statement.sql, params, keys);
    const plan = this.#multiShardPlans.get(foreignKeys) ?? this.#choose(foreignKeys);
    this.#multiShardPlans.set(foreignKeys, plan);
    return plan(params, keys);
  }

  #choose(foreignKeys: boolean): MultiShardPlan {
    const [analysis, change, enabled] = [this.#analysis, this.#change, this.#enabled];
    const { schema, statement } = analysis;
    const copies = enabled.has('copy-replicated') && !this.#needsClient && canCopy(change);
    if (analysis.locality.partitioned.length === 0 && copies) {
      const repeats = repeatability(analysis);
      return (params) => this.#onShardZero(params, repeats?.(params) ?? false);
    }
    const context = this.#contextFor(foreignKeys);
    if (this.#needsClient) return this.#bindOrCoordinate(context, foreignKeys);
    const isSeparable = !nestsCompound(analysis);
    const virtual = isSeparable && virtualInsertion(analysis, enabled);
    if (virtual) return (params) => virtual.route(params, foreignKeys);
    const coLocation = enabled.has('run-on-each-shard') && writeCoLocation(analysis, change);
    if (coLocation) {
      const list = coLocation.keys && new KeyList(coLocation.keys, statement.renderer);
      return (params, keys) => this.#onEachShard(params, keys, shardsOf(list?.keys(params), schema.catalog));
    }
    const { kind, table } = change.write;
    if (kind === 'insert' && table && (table.key || copies) && enabled.has('split-insert') && isSeparable) {
      const rows = new InsertRows(context, table);
      const insertion = !readsOwnEffects(change) && rows.keepsSubtypes && new Insertion(context, table, rows);
      if (insertion) return (params) => insertion.route(params);
    }
    return this.#bindOrCoordinate(context, foreignKeys);
  }

  #contextFor(foreignKeys: boolean): WriteContext {
    const analysis = this.#analysis;
    const program = new Program(analysis.schema, analysis.statement.sql, {
      foreignKeys,
      postponed: this.#change.effects.postponed,
    });
    if (program.refusal) throw program.refusal;
    return { analysis, change: this.#change, enabled: this.#enabled, program };
  }

  #inClient(foreignKeys: boolean): MultiShardPlan {
    const plan = this.#clientPlans.get(foreignKeys) ?? this.#coordinate(this.#contextFor(foreignKeys));
    this.#clientPlans.set(foreignKeys, plan);
    return plan;
  }

  #coordinate(context: WriteContext): MultiShardPlan {
    const write = lazy(() => new CoordinatorWrite(context));
    return (params) => ({ ...write().route(params), settles: true });
  }

  #bindOrCoordinate(context: WriteContext, foreignKeys: boolean): MultiShardPlan {
    const { analysis, enabled, program } = context;
    const { schema } = analysis;
    const inClient = lazy(() => new CoordinatorWrite(context));
    const binding = SubqueryBinding.of(analysis, enabled, program, (sql) => ReadPlan.ofPart(schema, enabled, sql));
    if (binding === undefined) return this.#coordinate(context);
    const plans = new BoundedCache((sql): ((params: Value[]) => Planned) => {
      const bound = new Analysis(schema, statementOf(sql) as RowStatement);
      invariant(bound.change, 'a write stays one when its subqueries are bound');
      const plan = new WritePlan(bound, bound.change, enabled);
      return (params) => plan.route(params.slice(0, bound.statement.parameters.names.length), foreignKeys);
    });
    const routeFor = ({ sql, params }: Bound): Planned => plans.get(sql)(params);
    return (params) => {
      const ways = [
        async (access: ShardAccess) => runRoute(access, routeFor(await binding.bind(access, params))),
        (access: ShardAccess) => inClient().run(access, params),
      ];
      const route = distributed(
        true,
        () => binding.explain(params, (bound) => stepsOf(routeFor(bound))),
        async (access) => ({ ...(await firstAccepted(ways, (way) => way(access))), columns: program.columns }),
      );
      return { ...route, settles: true };
    };
  }

  #onShardZero(params: Value[], repeats: boolean): Distributed {
    const { schema, statement } = this.#analysis;
    const others = allShards(schema.catalog).slice(1);
    return distributed(
      true,
      () => [
        ['run', [0], statement.sql],
        ['copy', others, 'the changed rows of replicated tables'],
      ],
      async (access) => {
        const operation = { type: 'statement' as const, sql: statement.sql, params };
        const [result = NO_RESULT] = await access.atomically(() =>
          repeats ? runAndRepeat(access, operation) : runAndCopy(access, schema, [operation]),
        );
        return result;
      },
    );
  }

  #onEachShard(params: Value[], keys: Key[] | undefined, shards: readonly number[]): Planned {
    const { schema, statement } = this.#analysis;
    const { sql } = statement;
    const run = async (access: ShardAccess) => {
      const results = await access.atomically(() =>
        new Intake(access, RESULT_LIMIT).write(shards, (shard) => ({
          type: 'statement',
          sql,
          params,
          keys: keysOn(shard, keys, schema.catalog),
        })),
      );
      return {
        columns: results[0]?.columns ?? [],
        rows: results.flatMap(({ rows }) => rows),
        changes: results.reduce((sum, { changes }) => sum + changes, 0),
        lastInsertRowid: highestIdOf(results),
      };
    };
    return distributed(true, () => [['run', shards, sql]], run);
  }
}

/** Taken out from under two WITH clauses, a compound would be a subquery, whose affinities convert its values. */
function nestsCompound({ statement: { node } }: Analysis): boolean {
  if (node.type !== 'InsertStmt' || node.body.type !== 'SelectInsertBody') return false;
  return !!(node.with && node.body.select.with && node.body.select.compounds);
}

/** SQLite works a row out when its turn comes, by when a conflict of an earlier one may have changed other tables. */
function readsOwnEffects({ write, effects }: Change): boolean {
  if (!write.updates && !effects.resolutions.has('Replace')) return false;
  const sources = write.rows?.blocks.flatMap((block) => blocksUnder(block)).flatMap((block) => block.sources) ?? [];
  return sources.some(({ shape }) => shape !== undefined && shape !== write.table && effects.writes.has(shape));
}
