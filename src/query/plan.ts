// The types and functions that all plans share. A plan is made once for a statement's text, and returns a route for
// each set of parameters.

import type { Operation, OperationResult, StatementOperation } from '../protocol/operations.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { shardOf } from '../sql/catalog/keys.js';
import { type ExactValue, fromExact, type Key, type Value } from '../sql/values.js';
import type { Route, ShardAccess, StatementResult } from './route.js';

/** A row of EXPLAIN. A step without shards happens in the client, except that a 'run' step happens on any one shard. With 'one', the data decide which shard it is. */
export type PlanStep = readonly [step: string, shards: readonly number[] | 'one' | undefined, detail: string];

export type Distributed = Extract<Route, { type: 'distributed' }> & {
  explain(): PlanStep[];
  /** The route itself sees to the constraints that span shards. */
  readonly settles?: boolean;
};

export type Planned = Exclude<Route, { type: 'distributed' }> | Distributed;

export interface Plan {
  route(params: Value[], foreignKeys: boolean): Planned;
}

/** Runs another statement as a part of this one, planned for the transaction's current catalog. */
export type Perform = (access: ShardAccess, sql: string, params: Value[], foreignKeys: boolean) => Promise<void>;

export const NO_RESULT: StatementResult = { columns: [], rows: [], changes: 0, lastInsertRowid: 0 };

export function direct(
  writes: boolean,
  shard: number | undefined,
  sql: string,
  params: Value[],
  keys?: Key[],
): Planned {
  return { type: 'direct', writes, shard, operation: { type: 'statement', sql, params, keys } };
}

export function distributed(writes: boolean, explain: () => PlanStep[], run: Distributed['run']): Distributed {
  return { type: 'distributed', writes, explain, run };
}

/** Runs a statement as a part of another. */
export async function runRoute(access: ShardAccess, route: Route): Promise<StatementResult> {
  if (route.type === 'distributed') return route.run(access);
  const [result = NO_RESULT] = route.type === 'direct' ? await access.send(route.shard ?? 0, [route.operation]) : [];
  return result;
}

export function exactStatement(sql: string, params: ExactValue[], keys?: Key[]): StatementOperation {
  return { type: 'statement', sql, params, keys, exact: true };
}

export function allShards({ shards }: Catalog): number[] {
  return Array.from({ length: shards }, (_, shard) => shard);
}

/**
 * Returns the shards that hold the keys, or all shards if the keys are unknown. The list is never empty, because some
 * shard must report the columns of an empty result.
 */
export function shardsOf(keys: readonly Key[] | undefined, catalog: Catalog): number[] {
  if (keys === undefined) return allShards(catalog);
  const shards = [...new Set(keys.map((key) => shardOf(key, catalog)))];
  return shards.length > 0 ? shards.sort((first, second) => first - second) : [0];
}

export function keysOn(shard: number, keys: readonly Key[] | undefined, catalog: Catalog): Key[] | undefined {
  return keys?.filter((key) => shardOf(key, catalog) === shard);
}

/** Sends one operation to each shard, in parallel. */
export async function scatter(
  access: ShardAccess,
  shards: readonly number[],
  operationFor: (shard: number) => Operation,
): Promise<OperationResult[]> {
  return (await waitForAll(shards.map((shard) => access.send(shard, [operationFor(shard)])))).flat();
}

/** Waits for all the promises. If some fail, throws the error that a single SQLite would have met first. */
export async function waitForAll<Result>(promises: readonly Promise<Result>[]): Promise<Result[]> {
  const outcomes = await Promise.allSettled(promises);
  const errors = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [outcome.reason as unknown] : []));
  if (errors.length > 0) throw errors.sort((first, second) => lateness(first) - lateness(second))[0];
  return outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
}

export function isSqliteError(error: unknown): error is SprintError {
  return error instanceof SprintError && error.code.startsWith('SQLITE_');
}

export function isForeignKeyError(error: unknown): boolean {
  return error instanceof SprintError && error.code === 'SQLITE_CONSTRAINT_FOREIGNKEY';
}

export function plainRows(rows: ExactValue[][]): Value[][] {
  for (const row of rows) for (const [index, value] of row.entries()) row[index] = fromExact(value);
  return rows;
}

export function placeholders(count: number): string {
  return '?,'.repeat(count).slice(0, -1);
}

export function groupBy<Item, Group>(items: Iterable<Item>, groupOf: (item: Item) => Group): Map<Group, Item[]> {
  const groups = new Map<Group, Item[]>();
  for (const item of items) {
    const group = groupOf(item);
    if (!groups.get(group)?.push(item)) groups.set(group, [item]);
  }
  return groups;
}

export function* chunksOf<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/**
 * Ranks an error, the lowest first. An error of the transaction overrides one of the statement, and SQLite checks
 * foreign keys last.
 */
function lateness(error: unknown): number {
  if (!isSqliteError(error)) return error instanceof SprintError ? 1 : 0;
  return isForeignKeyError(error) ? 3 : 2;
}

/** The last rowid of an INSERT that ran on several shards. SQLite would have copied the rows in the order of their ids. */
export function highestIdOf(results: readonly Pick<StatementResult, 'lastInsertRowid'>[]): number | bigint {
  const ids = results.map(({ lastInsertRowid }) => lastInsertRowid).filter((id) => id !== 0);
  return ids.sort((first, second) => (first < second ? 1 : -1))[0] ?? 0;
}
