// The rows that one statement brings from the shards, into memory within a limit, or else into a cursor's spools.

import { isBytes } from '../../runtime/realm.js';
import { distinctKeys } from '../../sql/analysis/key-list.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue, Key } from '../../sql/values.js';
import { memoryOf } from '../../sqlite/row-memory.js';
import { allShards, chunksOf, exactStatement, keysOn, placeholders, shardsOf } from '../plan.js';
import type { ShardAccess } from '../route.js';
import type { Cursor } from './cursor.js';
import { GATHER_LIMIT, Intake, type StatementFor } from './intake.js';
import type { Scratch } from './scratch.js';

/** A query, and where to run it. */
export interface ShardQuery {
  readonly sql: string;
  readonly params: ExactValue[];
  readonly shards: readonly number[];
  readonly keys: readonly Key[] | undefined;
}

/** More values than this are not worth looking up one by one. */
const MAX_LOOKUPS = 10_000;
const MAX_LOOKUP_BYTES = 16 * 2 ** 20;

export class RowFetcher {
  readonly access: ShardAccess;
  readonly #catalog: Catalog;
  readonly #cursor: Cursor | undefined;
  readonly #intake: Intake;
  readonly #loads: { table: string; columns: readonly string[]; rows: Iterable<ExactValue[]> }[] = [];
  /** The last request. Never rejects. */
  #last: Promise<unknown> | undefined;

  constructor(access: ShardAccess, catalog: Catalog, cursor?: Cursor) {
    this.access = access;
    this.#catalog = catalog;
    this.#cursor = cursor;
    this.#intake = new Intake(access, GATHER_LIMIT);
  }

  /** Into memory. */
  read(request: ShardQuery): Promise<ExactValue[][]> {
    return this.#inTurn(() => this.#intake.read(request.shards, statementsOf(request, this.#catalog)));
  }

  /** Brings rows, and keeps them for `loadInto`. */
  async fetch(table: string, columns: readonly string[], request: ShardQuery): Promise<Iterable<ExactValue[]>> {
    const cursor = this.#cursor;
    const { rows } = cursor
      ? await this.#inTurn(() => cursor.read(this.access, request.shards, statementsOf(request, this.#catalog)))
      : { rows: await this.read(request) };
    this.keep(table, columns, rows);
    return rows;
  }

  /** The rows of a partitioned table whose `column` is one of `values`, NULL included. */
  async lookUp(
    table: Table,
    selected: readonly Column[],
    column: Column,
    values: readonly ExactValue[],
  ): Promise<ExactValue[][]> {
    const name = quoteName(column.name);
    const found: ExactValue[][][] = [];
    for (const params of chunksOf(values, MAX_LOOKUPS)) {
      const keys = column === table.key ? distinctKeys(params) : undefined;
      const where = `${name} IN (${placeholders(params.length)})${params.includes(null) ? ` OR ${name} IS NULL` : ''}`;
      const sql = `${selectFrom(table, selected)} WHERE ${where}`;
      found.push(await this.read({ sql, params, shards: shardsOf(keys, this.#catalog), keys }));
    }
    return found.flat();
  }

  /** Keeps rows for `loadInto`. */
  keep(table: string, columns: readonly string[], rows: Iterable<ExactValue[]>): void {
    this.#loads.push({ table, columns, rows });
  }

  loadInto(scratch: Scratch): void {
    for (const { table, columns, rows } of this.#loads.splice(0)) scratch.load(table, columns, rows);
  }

  /** Two requests at once would both count on the room that is left, or on a shard's one spool. */
  #inTurn<Result>(send: () => Promise<Result>): Promise<Result> {
    const sent = this.#last?.then(send) ?? send();
    this.#last = Promise.allSettled([sent]);
    return sent;
  }
}

export function statementsOf({ sql, params, keys }: Omit<ShardQuery, 'shards'>, catalog: Catalog): StatementFor {
  return (shard) => exactStatement(sql, params, keysOn(shard, keys, catalog));
}

export function selectFrom(table: Table, columns: readonly Column[]): string {
  return `SELECT ${namesOf(columns).map(quoteName).join(', ')} FROM ${quoteName(table.name)}`;
}

export function namesOf(columns: readonly Column[]): string[] {
  return columns.map(({ name }) => name);
}

/** The shards that together hold each of the table's rows once. */
export function shardsHolding(table: Table, catalog: Catalog): number[] {
  return table.key ? allShards(catalog) : [0];
}

/** Equal for two lists only if their values are the same, in the same types. */
export function signatureOf(values: readonly ExactValue[]): string {
  const parts = values.map((value) =>
    isBytes(value) ? [Buffer.from(value).toString('hex')] : `${typeof value} ${value}`,
  );
  return JSON.stringify(parts);
}

/** The values to look up for one column of some rows, unless they are too many or too long to be worth it. */
export function lookupsFor(rows: Iterable<ExactValue[]>, place: number): ExactValue[] | undefined {
  const values = new Set<ExactValue>();
  let bytes = 0;
  for (const row of rows) {
    const value = row[place] ?? null;
    if (value === null || values.has(value)) continue;
    // A blob points into its page, and would keep all of that in memory.
    values.add(isBytes(value) ? Buffer.from(value) : value);
    bytes += memoryOf([value]);
    if (values.size > MAX_LOOKUPS || bytes > MAX_LOOKUP_BYTES) return undefined;
  }
  return [...values];
}

export function distinctValues(values: readonly ExactValue[]): ExactValue[] {
  return [...new Map(values.map((value) => [isBytes(value) ? Symbol() : value, value])).values()];
}
