// An INSERT, UPDATE or DELETE goes to one shard if all that it touches is there. Otherwise it takes the first
// of these that is sure to be right: run on each shard; run on shard 0 and copied; split by rows; rehearsed.

import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import { KeyList } from '../../sql/analysis/key-list.js';
import { writeCoLocation } from '../../sql/analysis/write-co-location.js';
import { blocksUnder } from '../../sql/binder/query.js';
import { embedsJson, makesJson } from '../../sql/syntax/json.js';
import { rangeOf } from '../../sql/syntax/render.js';
import { contains } from '../../sql/syntax/tree.js';
import type { Key, Value } from '../../sql/values.js';
import { Intake, RESULT_LIMIT } from '../executor/intake.js';
import { describe, refuseSingleFunction } from '../executor/scratch.js';
import {
  allShards,
  type Distributed,
  direct,
  distributed,
  keysOn,
  NOTHING,
  type Plan,
  type Planned,
  shardsOf,
} from '../plan.js';
import { soleShard } from '../planner/read.js';
import type { ShardAccess } from '../route.js';
import { CoordinatorWrite } from './coordinator-write.js';
import { Insertion } from './insertion.js';
import { canCopy, repeatability, runAndCopy, runAndRepeat } from './replication.js';
import { virtualInsertion } from './virtual-insertion.js';

type Spread = (params: Value[], keys: Key[] | undefined, foreignKeys: boolean) => Planned;

export class WritePlan implements Plan {
  readonly #analysis: Analysis;
  readonly #change: Change;
  #spread: Spread | undefined;

  constructor(analysis: Analysis, change: Change) {
    this.#analysis = analysis;
    this.#change = change;
  }

  route(params: Value[], foreignKeys: boolean): Planned {
    const { statement, writesReplicated, schema } = this.#analysis;
    const keys = this.#analysis.keys(params);
    const shard = writesReplicated && schema.catalog.shards > 1 ? undefined : soleShard(this.#analysis, keys);
    if (shard !== undefined) return direct(true, shard, statement.sql, params, keys);
    this.#spread ??= this.#choose();
    return this.#spread(params, keys, foreignKeys);
  }

  #choose(): Spread {
    const analysis = this.#analysis;
    const { write } = this.#change;
    if (analysis.reach.partitioned.length === 0 && canCopy(this.#change)) {
      const repeats = repeatability(analysis);
      return (params) => this.#onShardZero(params, repeats?.(params) ?? false);
    }
    refuseSingleFunction(analysis);
    const columns = describe(analysis);
    const isSeparable = !nestsCompound(analysis);
    const virtual = isSeparable && virtualInsertion(analysis);
    if (virtual) return (params, _, foreignKeys) => virtual.route(params, foreignKeys);
    const coLocation = writeCoLocation(analysis, this.#change);
    if (coLocation) {
      const list = coLocation.keys && new KeyList(coLocation.keys, analysis.statement.renderer);
      return (params, keys) => this.#onEachShard(params, keys, shardsOf(list?.keys(params), analysis.schema.catalog));
    }
    const byRows = write.kind === 'insert' && write.table && (write.table.key || canCopy(this.#change));
    const plan =
      byRows && isSeparable && !handsOnJson(analysis, this.#change) && !readsOwnEffects(this.#change)
        ? new Insertion(analysis, this.#change, columns)
        : new CoordinatorWrite(analysis, this.#change, columns);
    return (params, _, foreignKeys) => plan.route(params, foreignKeys);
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
        const [result = NOTHING] = await access.atomically(() =>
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
      const ids = results.map(({ lastInsertRowid }) => lastInsertRowid).filter((id) => id !== 0);
      return {
        columns: results[0]?.columns ?? [],
        rows: results.flatMap(({ rows }) => rows),
        changes: results.reduce((sum, { changes }) => sum + changes, 0),
        lastInsertRowid: ids.sort((first, second) => (first < second ? 1 : -1))[0] ?? 0,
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

/** Rows that are worked out beforehand would reach an upsert, RETURNING or a trigger as plain text. */
function handsOnJson({ statement }: Analysis, { write, effects }: Change): boolean {
  const rows = write.rows?.node;
  if (rows === undefined || !contains(rows, makesJson)) return false;
  const triggers = [...effects.triggers.values()].map(({ sql }) => sql);
  return [statement.sql.slice(rangeOf(rows).end), ...triggers].some(embedsJson);
}

/** SQLite works a row out when its turn comes, by when a conflict of an earlier one may have changed other tables. */
function readsOwnEffects({ write, effects }: Change): boolean {
  if (!write.updates && !effects.resolutions.has('Replace')) return false;
  const sources = write.rows?.blocks.flatMap((block) => blocksUnder(block)).flatMap((block) => block.sources) ?? [];
  return sources.some(({ shape }) => shape !== undefined && shape !== write.table && effects.writes.has(shape));
}
