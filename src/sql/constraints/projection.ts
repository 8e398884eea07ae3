// A projection is the part of a table's rows that a constraint compares: some columns or expressions, each with its
// collation. It takes that tuple from a row, and writes the query that finds the rows with a given tuple.

import Sqlite, { type Statement } from 'better-sqlite3';
import { isThrownBySqlite } from '../../runtime/realm.js';
import { loadSqlite } from '../../runtime/sqlite-binary.js';
import { looksNumeric } from '../catalog/keys.js';
import type { Column, Table } from '../catalog/table.js';
import { quoteName } from '../names.js';
import type { ExactValue } from '../values.js';

/** The values of a projection's parts, or of a table's `imageColumns`. */
export type Tuple = readonly ExactValue[];

export interface Part {
  readonly sql: string;
  /** An expression has no column. */
  readonly column: Column | undefined;
  readonly collation: string;
  /** The column's text may be compared as a number, so '05' matches 5. */
  readonly asNumber?: boolean;
}

const WANTED = '"wanted tuples"';

export class Projection {
  readonly table: Table;
  readonly parts: readonly Part[];
  /** The condition of a partial index. */
  readonly where: string | undefined;
  /** The position of each part in a row, unless SQLite has to compute the tuple. */
  readonly #positions: readonly number[] | undefined;
  #compute: ((row: Tuple) => Tuple | undefined) | undefined;

  constructor(table: Table, parts: readonly Part[], where?: string) {
    this.table = table;
    this.parts = parts;
    this.where = where;
    const { imageColumns } = table;
    const positions = parts.map(({ column }) => (column ? imageColumns.indexOf(column) : -1));
    this.#positions = where === undefined && !positions.includes(-1) ? positions : undefined;
  }

  /** Whether the tuple depends on more than the stored columns that are its parts. */
  get isComputed(): boolean {
    return this.#positions === undefined;
  }

  /** The position among the parts of the table's partition key, or -1. */
  get keyPosition(): number {
    return this.parts.findIndex(({ column }) => column !== undefined && column === this.table.key);
  }

  mayDependOn(column: Column | undefined): boolean {
    return this.isComputed || this.parts.some((part) => part.column === column);
  }

  /**
   * Returns a stored row's tuple. Returns undefined if that is equal to no other, because a part is NULL or the row is
   * outside a partial index.
   */
  of(row: Tuple | undefined): Tuple | undefined {
    if (row === undefined) return undefined;
    const tuple = this.#positions?.map((position) => row[position] ?? null) ?? this.#computed(row);
    return tuple?.includes(null) ? undefined : tuple;
  }

  /** As `of`, for a row whose values SQLite has yet to convert to the affinities of their columns. */
  ofUnstored(row: Tuple | undefined): Tuple | undefined {
    const tuple = this.of(row);
    return row && tuple && !this.isComputed && !this.isAsStored(tuple) ? this.#computed(row) : tuple;
  }

  /** Whether it is certain that the affinities of the columns would leave the tuple as it is. */
  isAsStored(tuple: Tuple): boolean {
    return this.parts.every(({ column }, position) => {
      const value = tuple[position];
      if (column === undefined || column.affinity === 'BLOB' || typeof value === 'object') return true;
      if (typeof value === 'string') return column.affinity === 'TEXT' || !looksNumeric(value);
      return column.affinity !== 'TEXT' && (column.affinity !== 'REAL' || Math.abs(Number(value)) < 2 ** 53);
    });
  }

  /**
   * A query for the rows that match any of `count` tuples, which are its parameters. Each result row starts with the
   * number of its tuple. With `withKey`, a tuple ends with the partition key that its rows must have.
   */
  select(selected: readonly Column[], count: number, withKey = false): string {
    const { table } = this;
    const width = this.parts.length + Number(withKey);
    const names = Array.from({ length: width + 1 }, (_, position) => `"#${position}"`);
    const tuples = Array.from({ length: count }, (_, number) => `(${number}${', ?'.repeat(width)})`);
    const conditions = this.parts.map(({ sql, collation, asNumber }, position) => {
      const equal = `(${sql}) COLLATE ${quoteName(collation)} = ${names[position + 1]}`;
      return asNumber ? `(${equal} OR CAST(${sql} AS NUMERIC) = ${names[position + 1]})` : equal;
    });
    // The plus sign keeps SQLite from preferring an index on the key.
    if (withKey && table.key) conditions.push(`+${quoteName(table.key.name)} IS ${names[width]}`);
    if (this.where !== undefined) conditions.push(`(${this.where})`);
    return (
      `WITH ${WANTED} (${names}) AS (VALUES ${tuples}) SELECT ${[names[0], ...selected.map(({ name }) => quoteName(name))]} ` +
      `FROM ${WANTED} CROSS JOIN main.${quoteName(table.name)} WHERE ${conditions.join(' AND ')}`
    );
  }

  #computed(row: Tuple): Tuple | undefined {
    this.#compute ??= calculatorFor(this);
    return this.#compute(row);
  }
}

/** Stores each row in an empty copy of the table, where its columns have their real affinities and collations. */
function calculatorFor({ table, parts, where = '1' }: Projection): (row: Tuple) => Tuple | undefined {
  loadSqlite();
  const sqlite = new Sqlite(':memory:');
  sqlite.exec('PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON');
  sqlite.exec(table.sql);
  const name = quoteName(table.name);
  const columns = table.imageColumns.map((column) => quoteName(column.name));
  const store = sqlite.prepare(`INSERT OR REPLACE INTO ${name} (${columns}) VALUES (${columns.map(() => '?')})`);
  const select: Statement<[], ExactValue[]> = sqlite.prepare(
    `SELECT ${parts.map(({ sql }) => sql)} FROM ${name} WHERE ${where}`,
  );
  const clear = sqlite.prepare(`DELETE FROM ${name}`);
  select.raw().safeIntegers();
  return (row) => {
    try {
      store.run(...row);
      return select.get();
    } catch (error) {
      // SQLite refuses such a row wherever it is to be stored, so its tuple is never compared.
      if (isThrownBySqlite(error)) return undefined;
      throw error;
    } finally {
      clear.run();
    }
  };
}

export function partFor(column: Column, collation: string = column.collation): Part {
  return { sql: quoteName(column.name), column, collation };
}
