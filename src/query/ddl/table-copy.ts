// Fills an empty table with a copy of another, without a row leaving its shard. This is the long step of a rebuild.
//
// If the empty table is single, it first gets a provisional placement: see provisional.ts.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { type PlainCopy, plainCopyIn } from '../../sql/analysis/plain-copy.js';
import { writeCoLocation } from '../../sql/analysis/write-co-location.js';
import { isSamePlacement } from '../../sql/catalog/catalog.js';
import type { Index } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { rangeOf, Template } from '../../sql/syntax/render.js';
import type { Value } from '../../sql/values.js';
import { Declined, firstAccepted } from '../alternatives.js';
import { stepsOf } from '../explain.js';
import {
  allShards,
  distributed,
  exactStatement,
  NO_RESULT,
  type Plan,
  type Planned,
  runRoute,
  scatter,
} from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { runAndRepeat } from '../writes/replication.js';
import { changePlacement, shareHighestId } from './placement.js';
import { mayPlaceProvisionally } from './provisional.js';

export class TableCopy implements Plan {
  readonly #analysis: Analysis;
  readonly #copy: PlainCopy;
  readonly #otherwise: Plan;

  /**
   * `otherwise` runs the statement if the table turns out to have rows, or a row to belong on another shard. A
   * transaction is `migrating` once it has changed the schema, and so has all shards to itself.
   */
  static of(analysis: Analysis, otherwise: Plan, migrating: boolean): TableCopy | undefined {
    const { change, schema, locality } = analysis;
    if (!change || schema.catalog.shards === 1 || !(migrating || change.write.givesSurrogate)) return undefined;
    const copy = plainCopyIn(analysis);
    if (!copy || (copy.from.key && locality.keys) || writeCoLocation(analysis, change)) return undefined;
    const { to, placement } = copy;
    const key = placement.type === 'partitioned' ? to.column(placement.column) : undefined;
    const spansShards = ({ kind, columns }: Index) =>
      key && kind !== 'INDEX' && !columns.includes(key) && !columns.includes(to.id ?? key);
    if (to.indexes.some(spansShards)) return undefined;
    const fits =
      to.placement.type === 'single' ? mayPlaceProvisionally(schema, to) : isSamePlacement(to.placement, placement);
    return fits ? new TableCopy(analysis, copy, otherwise) : undefined;
  }

  private constructor(analysis: Analysis, copy: PlainCopy, otherwise: Plan) {
    this.#analysis = analysis;
    this.#copy = copy;
    this.#otherwise = otherwise;
  }

  route(params: Value[], foreignKeys: boolean): Planned {
    const { schema, statement } = this.#analysis;
    const { to } = this.#copy;
    const otherwise = this.#otherwise.route(params, foreignKeys);
    if (foreignKeys && to.foreignKeys.length + schema.foreignKeysTo(to).length > 0) return otherwise;
    const ways = [
      (access: ShardAccess) => this.#onShards(access, params),
      (access: ShardAccess) => runRoute(access, otherwise),
    ];
    return distributed(
      true,
      () => [
        ['run', allShards(schema.catalog), statement.sql],
        ['or', undefined, `if ${to.name} has rows, or a row changes its shard, these steps instead`],
        ...stepsOf(otherwise),
      ],
      (access) => firstAccepted(ways, (way) => way(access)),
    );
  }

  async #onShards(access: ShardAccess, params: Value[]): Promise<StatementResult> {
    const { to, placement, generatesIds } = this.#copy;
    if (!(await this.#isUnused(access))) throw new Declined();
    return access.atomically(async () => {
      const isSingle = to.placement.type === 'single';
      if (isSingle) await changePlacement(access, { table: to.name, placement: { ...placement, provisional: true } });
      if (placement.type === 'replicated') return this.#repeat(access, params);
      if (isSingle && generatesIds) await this.#divideIds(access, params);
      const operation: Operation = { type: 'statement', sql: this.#analysis.statement.sql, params };
      const results = await scatter(access, allShards(access.catalog), () => operation).catch(declineIfMisrouted);
      await shareHighestId(access, to, placement);
      return {
        ...NO_RESULT,
        changes: results.reduce((sum, { changes }) => sum + changes, 0),
        lastInsertRowid: lastIdOf(results),
      };
    });
  }

  /** Whether the table has no rows, and would generate its ids from 1. */
  async #isUnused(access: ShardAccess): Promise<boolean> {
    const { to, generatesIds } = this.#copy;
    const counted = generatesIds && to.autoIncrement;
    const sequence = counted ? ' UNION ALL SELECT 1 FROM sqlite_sequence WHERE name = ? AND seq <> 0' : '';
    const query = exactStatement(`SELECT 1 FROM ${quoteName(to.name)}${sequence} LIMIT 1`, counted ? [to.name] : []);
    const results = await scatter(access, allShards(access.catalog), () => query);
    return results.every(({ rows }) => rows.length === 0);
  }

  /** Starts each shard's ids after those of the shards before it, so that together they run from 1, as in SQLite. */
  async #divideIds(access: ShardAccess, params: Value[]): Promise<void> {
    const { sql, renderer } = this.#analysis.statement;
    const shards = allShards(access.catalog);
    const count = new Template(`SELECT count(*) FROM (${renderer.text(sql, this.#copy.select)})`);
    const results = await scatter(access, shards, () => exactStatement(count.sql, count.bind(params)));
    const starts = [0n];
    for (const { rows } of results) starts.push((starts.at(-1) ?? 0n) + BigInt(String(rows[0]?.[0])));
    await scatter(access, shards, (shard) => ({ type: 'reserve', table: this.#copy.to.name, id: starts[shard] ?? 0n }));
  }

  /** Every shard takes the rows in the same order, so that it gives each the same id. */
  async #repeat(access: ShardAccess, params: Value[]): Promise<StatementResult> {
    const { select, source, from } = this.#copy;
    const order = from.identity.map(({ name }) => `${quoteName(source.alias)}.${quoteName(name)} COLLATE binary`);
    const sql = `${this.#analysis.statement.sql.slice(0, rangeOf(select).end)} ORDER BY ${order}`;
    const [result = NO_RESULT] = await runAndRepeat(access, { type: 'statement', sql, params });
    return result;
  }
}

function declineIfMisrouted(error: unknown): never {
  throw error instanceof SprintError && error.code === 'UNSUPPORTED' ? new Declined() : error;
}

/** SQLite copies rows in the order of their ids. */
function lastIdOf(results: readonly OperationResult[]): number | bigint {
  const ids = results.filter(({ changes }) => changes > 0).map(({ lastInsertRowid }) => lastInsertRowid);
  return ids.sort((first, second) => (first < second ? 1 : -1))[0] ?? 0;
}
