// The rows that one statement brings from the shards, counted against the limit.

import { bytesOf } from '../../resource-manager/sqlite/limits.js';
import { isBytes } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog.js';
import { distinctKeys } from '../../sql/key-list.js';
import { MAX_GATHERED_BYTES, MAX_GATHERED_ROWS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import type { Column, Table } from '../../sql/table.js';
import type { ExactValue, Key } from '../../sql/values.js';
import type { Session } from '../route.js';
import { allShards, chunksOf, exactStatement, keysOn, placeholders, scatter, shardsOf } from './plan.js';
import type { Scratch } from './scratch.js';

/** A query, and where to run it. */
export interface Request {
  readonly sql: string;
  /** `sql` has a LIMIT of its own. */
  readonly limited?: boolean;
  readonly params: ExactValue[];
  readonly shards: readonly number[];
  readonly keys: readonly Key[] | undefined;
}

/** More values than this are not worth looking up one by one. */
export const MAX_LOOKUPS = 10_000;

export class Haul {
  readonly session: Session;
  readonly #catalog: Catalog;
  readonly #loads: { table: string; columns: readonly string[]; rows: ExactValue[][] }[] = [];
  #rows = 0;
  #bytes = 0;

  constructor(session: Session, catalog: Catalog) {
    this.session = session;
    this.#catalog = catalog;
  }

  async bring({ sql, params, shards, keys, limited }: Request): Promise<ExactValue[][]> {
    const bounded = limited ? sql : `${sql} LIMIT ${MAX_GATHERED_ROWS + 1}`;
    const results = await scatter(this.session, shards, (shard) =>
      exactStatement(bounded, params, keysOn(shard, keys, this.#catalog)),
    );
    const rows = results.flatMap((result) => result.rows);
    this.#rows += rows.length;
    for (const row of rows) this.#bytes += bytesOf(row);
    if (this.#rows > MAX_GATHERED_ROWS || this.#bytes > MAX_GATHERED_BYTES) {
      throw new SprintError(
        'LIMIT',
        `The statement would gather more than ${MAX_GATHERED_ROWS} rows or ${MAX_GATHERED_BYTES / 2 ** 20} MB from the ` +
          'shards. Narrow it, join on partition keys, or replicate the smaller table. EXPLAIN shows what it gathers.',
      );
    }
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
      found.push(await this.bring({ sql, params, shards: shardsOf(keys, this.#catalog), keys }));
    }
    return found.flat();
  }

  /** Keeps rows for `unload`. */
  keep(table: string, columns: readonly string[], rows: ExactValue[][]): void {
    this.#loads.push({ table, columns, rows });
  }

  unload(scratch: Scratch): void {
    for (const { table, columns, rows } of this.#loads.splice(0)) scratch.load(table, columns, rows);
  }
}

export function selectFrom(table: Table, columns: readonly Column[]): string {
  return `SELECT ${namesOf(columns).map(quoteName).join(', ')} FROM ${quoteName(table.name)}`;
}

export function namesOf(columns: readonly Column[]): string[] {
  return columns.map(({ name }) => name);
}

/** The shards that together hold each of the table's rows once. */
export function homesOf(table: Table, catalog: Catalog): number[] {
  return table.key ? allShards(catalog) : [0];
}

/** Equal for two lists only if their values are the same, in the same types. */
export function signatureOf(values: readonly ExactValue[]): string {
  const parts = values.map((value) =>
    isBytes(value) ? [Buffer.from(value).toString('hex')] : `${typeof value} ${value}`,
  );
  return JSON.stringify(parts);
}

export function distinctValues(values: readonly ExactValue[]): ExactValue[] {
  return [...new Map(values.map((value) => [isBytes(value) ? Symbol() : value, value])).values()];
}
