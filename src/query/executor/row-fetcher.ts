// The rows that one statement fetches from the shards for its scratch database. They wait in memory, within a limit,
// or in a cursor's spools. The caller awaits each request before the next, because two at once would both count on
// the room that is left, or on a shard's one spool.

import { isBytes } from '../../runtime/realm.js';
import { distinctKeys } from '../../sql/analysis/key-list.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { type ExactValue, type Key, toExact, type Value } from '../../sql/values.js';
import { allShards, chunksOf, keysOn, placeholders, shardsOf } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { highestOf } from './ids.js';
import { GATHER_LIMIT, Intake, type IntakeLimit, type StatementFor } from './intake.js';
import type { ScratchDatabase } from './scratch.js';

/** A query, and where to run it. */
export interface ShardQuery {
  readonly sql: string;
  readonly params: readonly Value[];
  /** Its parameters are `ExactValue`s already, as values that came from a shard are. */
  readonly hasExactParams?: boolean;
  readonly shards: readonly number[];
  readonly keys: readonly Key[] | undefined;
}

export type Rows = Iterable<ExactValue[]>;

/** More values than this are not worth looking up one by one. */
export const MAX_LOOKUPS = 10_000;

export class RowFetcher {
  readonly access: ShardAccess;
  readonly #intake: Intake;
  readonly #spool: ((query: ShardQuery) => Promise<Rows>) | undefined;
  readonly #loads: { table: string; columns: readonly string[]; rows: Rows }[] = [];
  readonly #wholeShards = new Map<Table, Set<number>>();
  readonly #sequences = new Map<Table, bigint>();

  /** With `spool`, the rows for the scratch database go there instead of into memory. */
  constructor(access: ShardAccess, limit: IntakeLimit = GATHER_LIMIT, spool?: (query: ShardQuery) => Promise<Rows>) {
    this.access = access;
    this.#intake = new Intake(access, limit);
    this.#spool = spool;
  }

  /** Reads rows into memory. */
  read(query: ShardQuery): Promise<ExactValue[][]> {
    return this.#intake.read(query.shards, statementsOf(query, this.access.catalog, true));
  }

  /** Reads rows into memory, with a statement of its own for each shard. */
  readEach(shards: readonly number[], statementFor: StatementFor): Promise<Map<number, ExactValue[][]>> {
    return this.#intake.readEach(shards, statementFor);
  }

  /** Reads rows that are meant for the scratch database. They can be iterated more than once. */
  readForScratch(query: ShardQuery): Promise<Rows> {
    return this.#spool?.(query) ?? this.read(query);
  }

  /** Gives back the room of rows that turn out to be of no use. */
  discard(rows: Rows): void {
    if (this.#spool === undefined) this.#intake.release(rows);
  }

  /** Keeps rows for `loadInto`. */
  keep(table: string, columns: readonly string[], rows: Rows): void {
    this.#loads.push({ table, columns, rows });
  }

  /** Reads rows of a table, and keeps them. */
  async fetch(table: Table, columns: readonly Column[], query: ShardQuery): Promise<Rows> {
    const rows = await this.readForScratch(query);
    this.keep(table.name, namesOf(columns), rows);
    return rows;
  }

  /** Reads all rows of a table, or all that one shard has, unless that has been done. */
  async fetchWhole(table: Table, columns: readonly Column[], shard?: number): Promise<void> {
    const done = this.#wholeShards.get(table) ?? new Set();
    this.#wholeShards.set(table, done);
    const shards = shardsHolding(table, this.access.catalog).filter(
      (each) => each === (shard ?? each) && !done.has(each),
    );
    if (shards.length === 0) return;
    await this.fetch(table, columns, { sql: selectFrom(table, columns), params: [], shards, keys: undefined });
    for (const each of shards) done.add(each);
  }

  hasWhole(table: Table): boolean {
    return this.#wholeShards.get(table)?.size === (table.key ? this.access.catalog.shards : 1);
  }

  /** Gives the highest id that an AUTOINCREMENT table has had on any shard, and keeps it. Other tables have 0. */
  async fetchSequence(table: Table): Promise<bigint> {
    if (!table.autoIncrement) return 0n;
    let sequence = this.#sequences.get(table);
    if (sequence === undefined) {
      const sql = 'SELECT seq FROM sqlite_sequence WHERE name = ?';
      const shards = shardsHolding(table, this.access.catalog);
      sequence = highestOf((await this.read({ sql, params: [table.name], shards, keys: undefined })).flat());
      this.#sequences.set(table, sequence);
    }
    return sequence;
  }

  /** Reads the rows of a partitioned table whose `column` is one of `values`, NULL included. */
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
      found.push(
        await this.read({ sql, params, hasExactParams: true, shards: shardsOf(keys, this.access.catalog), keys }),
      );
    }
    return found.flat();
  }

  /** The sequences that have been fetched. */
  get sequences(): ReadonlyMap<Table, bigint> {
    return this.#sequences;
  }

  /** The rows that have been kept for a table, in the portions in which they came. */
  keptOf(table: Table): Rows[] {
    return this.#loads.flatMap((load) => (load.table === table.name ? [load.rows] : []));
  }

  /** The rows are let go afterwards, unless they may be needed `again`. */
  loadInto(scratch: ScratchDatabase, again = false): void {
    // A sequence goes first, or its table's rows would start another.
    for (const [{ name }, sequence] of this.#sequences)
      scratch.load('sqlite_sequence', ['name', 'seq'], [[name, sequence]]);
    for (const { table, columns, rows } of again ? this.#loads : this.#loads.splice(0))
      scratch.load(table, columns, rows);
  }
}

/** With `exact`, the rows are `ExactValue`s. */
export function statementsOf(query: ShardQuery, catalog: Catalog, exact: boolean): StatementFor {
  const params = query.hasExactParams ? [...query.params] : query.params.map(toExact);
  return (shard) => ({ type: 'statement', sql: query.sql, params, keys: keysOn(shard, query.keys, catalog), exact });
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

/** Two lists have the same signature only if their values are the same, in the same types. */
export function signatureOf(values: readonly ExactValue[]): string {
  const parts = values.map((value) =>
    isBytes(value) ? [Buffer.from(value).toString('hex')] : `${typeof value} ${value}`,
  );
  return JSON.stringify(parts);
}

export function distinctTuples<Tuple extends readonly ExactValue[]>(tuples: readonly Tuple[]): Tuple[] {
  return [...new Map(tuples.map((tuple) => [signatureOf(tuple), tuple])).values()];
}

export function distinctValues(values: readonly ExactValue[]): ExactValue[] {
  return [...new Map(values.map((value) => [isBytes(value) ? Symbol() : value, value])).values()];
}
