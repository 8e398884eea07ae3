// Fills an empty table with a copy of another, without a row leaving its shard. This is the long step of a rebuild.
//
// A transaction that has changed the schema has every shard to itself. There the table has a provisional placement
// while it is filled, and its constraints that span shards are checked afterwards, all at once. A single table keeps that
// placement for a while: see provisional.ts. In other transactions the table must be placed already.

import type { StatementOperation } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import { type PlainCopy, plainCopyIn } from '../../sql/analysis/plain-copy.js';
import { isSamePlacement, type Placement } from '../../sql/catalog/catalog.js';
import { withGlobalIndexesOf } from '../../sql/catalog/global-indexes.js';
import { Schema } from '../../sql/catalog/schema.js';
import { quoteName } from '../../sql/names.js';
import { rangeOf, Template } from '../../sql/syntax/render.js';
import type { Value } from '../../sql/values.js';
import { Declined, firstAccepted, unlessFailed } from '../alternatives.js';
import { stepsOf } from '../explain.js';
import { runCheck } from '../internal/checks.js';
import {
  allShards,
  distributed,
  exactStatement,
  highestIdOf,
  NO_RESULT,
  type Plan,
  type Planned,
  runRoute,
  scatter,
} from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { changePlacement, shareHighestId } from './placement.js';
import { mayPlaceProvisionally } from './provisional.js';

export class TableCopy implements Plan {
  readonly #analysis: Analysis;
  readonly #change: Change;
  readonly #copy: PlainCopy;
  readonly #otherwise: Plan;
  readonly #migrating: boolean;

  /**
   * `otherwise` runs the statement if the table turns out to have rows, a row to belong on another shard, or a
   * constraint that spans shards to be violated. `migrating` says that the transaction has changed the schema.
   */
  static of(analysis: Analysis, otherwise: Plan, migrating: boolean): TableCopy | undefined {
    const { change, schema, locality } = analysis;
    if (!change || schema.catalog.shards === 1 || !(migrating || change.write.givesSurrogate)) return undefined;
    const copy = plainCopyIn(analysis);
    if (!copy || (copy.from.key && locality.keys)) return undefined;
    const { to, placement } = copy;
    const fits =
      to.placement.type === 'single' ? mayPlaceProvisionally(schema, to) : isSamePlacement(to.placement, placement);
    return fits ? new TableCopy(analysis, change, copy, otherwise, migrating) : undefined;
  }

  private constructor(analysis: Analysis, change: Change, copy: PlainCopy, otherwise: Plan, migrating: boolean) {
    this.#analysis = analysis;
    this.#change = change;
    this.#copy = copy;
    this.#otherwise = otherwise;
    this.#migrating = migrating;
  }

  route(params: Value[], foreignKeys: boolean): Planned {
    const { schema, statement } = this.#analysis;
    const { to } = this.#copy;
    const otherwise = this.#otherwise.route(params, foreignKeys);
    // New parents may mend deferred violations, which the shards must count.
    const hasChildren = foreignKeys && schema.foreignKeysTo(to).some(({ child }) => child !== to);
    if (this.#migrating ? hasChildren : this.#change.onShard.spanning.applies(foreignKeys)) return otherwise;
    const onShards = async (access: ShardAccess): Promise<StatementResult> => {
      if (!(await this.#isUnused(access))) throw new Declined();
      return access.atomically(() =>
        this.#migrating ? this.#fill(access, params, foreignKeys) : this.#insert(access, params, () => undefined),
      );
    };
    return distributed(
      true,
      () => [
        ['run', allShards(schema.catalog), statement.sql],
        ['or', undefined, `if ${to.name} has rows, or a row changes its shard, these steps instead`],
        ...stepsOf(otherwise),
      ],
      (access) => firstAccepted([onShards, () => runRoute(access, otherwise)], (way) => way(access)),
    );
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

  async #fill(access: ShardAccess, params: Value[], foreignKeys: boolean): Promise<StatementResult> {
    const { to, placement } = this.#copy;
    const place = (wanted: Placement): Promise<void> => changePlacement(access, { table: to.name, placement: wanted });
    // Coming from single, the table has no global indexes until its placement is final.
    await place({ type: 'single' });
    await place({ ...placement, provisional: true });
    const starts = await this.#startsOfIds(access, params);
    const result = await this.#insert(access, params, (shard) => ({ idsAfter: starts[shard] ?? 0n }));

    const wasSingle = to.placement.type === 'single';
    const needsIndexes = withGlobalIndexesOf(access.catalog, to.name) !== access.catalog;
    if (!wasSingle || needsIndexes) await unlessFailed(place(placement));
    if (wasSingle) await place({ ...placement, provisional: true });
    if (foreignKeys && to.foreignKeys.length > 0) {
      const check = { name: 'foreign_key_check', database: undefined, table: to.name };
      const orphans = await unlessFailed(
        runCheck(access, new Schema(access.catalog, this.#analysis.schema.functions), check),
      );
      if (orphans.length > 0) throw new Declined();
    }
    return result;
  }

  /** Starts each shard's new ids after those of the shards before it, so that together they run from 1, as in SQLite. */
  async #startsOfIds(access: ShardAccess, params: Value[]): Promise<bigint[]> {
    const { select, generatesIds, from } = this.#copy;
    if (!generatesIds || !from.key) return [];
    const { sql, renderer } = this.#analysis.statement;
    const count = new Template(`SELECT count(*) FROM (${renderer.text(sql, select)})`);
    const results = await scatter(access, allShards(access.catalog), () =>
      exactStatement(count.sql, count.bind(params)),
    );
    const starts = [0n];
    for (const { rows } of results) starts.push((starts.at(-1) ?? 0n) + BigInt(String(rows[0]?.[0])));
    return starts;
  }

  async #insert(
    access: ShardAccess,
    params: Value[],
    fillsOn: (shard: number) => StatementOperation['fills'],
  ): Promise<StatementResult> {
    const { to, from, placement } = this.#copy;
    const sql = from.key ? this.#analysis.statement.sql : this.#inOrderOfIds();
    const results = await scatter(access, allShards(access.catalog), (shard) => ({
      type: 'statement',
      sql,
      params,
      fills: fillsOn(shard),
    })).catch(declineIfMisrouted);
    if (from.key) await shareHighestId(access, to, placement);
    const distinct = from.key ? results : results.slice(0, 1);
    const changes = distinct.reduce((sum, result) => sum + result.changes, 0);
    return { ...NO_RESULT, changes, lastInsertRowid: highestIdOf(distinct) };
  }

  /** Every replica must take the rows in the same order, so that it gives each the same id. */
  #inOrderOfIds(): string {
    const { select, source, from } = this.#copy;
    const order = from.identity.map(({ name }) => `${quoteName(source.alias)}.${quoteName(name)} COLLATE binary`);
    return `${this.#analysis.statement.sql.slice(0, rangeOf(select).end)} ORDER BY ${order}`;
  }
}

function declineIfMisrouted(error: unknown): never {
  throw error instanceof SprintError && error.code === 'UNSUPPORTED' ? new Declined() : error;
}
