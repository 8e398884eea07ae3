// Describes one table in the form in which its rows are captured, logged and written back, and caches the statements
// that do so.

import type { Database, Statement } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import type { Placement } from '../../../sql/catalog/catalog.js';
import { type ColumnInfo, type IndexPart, ROWID_NAMES, readTablePragmas } from '../../../sql/catalog/table-pragmas.js';
import { fold, quoteName } from '../../../sql/names.js';
import { SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import { unsupported } from '../../../sqlite/errors.js';
import { compare, type KeyPart } from './key-ranges.js';

/** The values of a table's `columns`. */
export type StoredRow = readonly ExactValue[];

export interface TableEntry {
  readonly name: string;
  readonly sql: string;
  /** The table's position among the shard's tables, sorted by name. The log refers to the table by this number. */
  readonly index: number;
  readonly placement: Placement['type'];
  readonly isProvisional?: boolean | undefined;
  /** The name of a partitioned table's partition key. */
  readonly partitionColumn?: string | undefined;
  /** Whether this is a shadow table, in which a virtual table keeps its state. */
  readonly shadow: boolean;
}

export interface IndexInfo {
  readonly unique: boolean;
  readonly parts: readonly IndexPart[];
  /** The index's definition, if it has expressions or a WHERE clause. */
  readonly text: SqlText | undefined;
}

const MAX_STATEMENTS = 256;

export class StoredTable {
  readonly name: string;
  readonly index: number;
  readonly placement: Placement['type'];
  readonly isProvisional: boolean;
  readonly shadow: boolean;
  readonly text: SqlText;
  /** The quoted name, qualified by its schema so that no temporary table can hide it. */
  readonly reference: string;
  readonly declared: readonly ColumnInfo[];
  readonly indexes: readonly IndexInfo[];
  /** The stored columns. If the rowid is no column of the table, it comes first, under one of its built-in names. */
  readonly columns: readonly string[];
  /** The positions in `columns` that identify a row: the rowid, or the primary key of a table without one. */
  readonly key: readonly number[];
  readonly keyParts: readonly KeyPart[];
  /** The position of the partition key in `columns`, or -1 if the table is not partitioned. */
  readonly partitionColumn: number;
  /** The positions that tell which row an update changes and where that row belongs: `key`, then the partition key. */
  readonly locator: readonly number[];
  /** Whether the table's row of sqlite_sequence is logged. It is if only one transaction at a time can change it. */
  readonly logsSequence: boolean;
  readonly rowid: 'hidden' | 'column' | 'none';
  /**
   * The columns that cannot be replayed one row or one column at a time, since an index might refuse a state in
   * between. They are those of the key, of unique indexes and of indexes with expressions.
   */
  readonly interdependent: ReadonlySet<number>;
  /** For a partitioned table, the counter for its rowids. No rowid up to this one is generated. */
  highestRowid: bigint | undefined;
  readonly #sqlite: Database;
  readonly #statements = new Map<string, Statement<ExactValue[], ExactValue[]>>();

  constructor(sqlite: Database, entry: TableEntry) {
    const { name } = entry;
    this.#sqlite = sqlite;
    this.name = name;
    this.index = entry.index;
    this.placement = entry.placement;
    this.isProvisional = entry.isProvisional ?? false;
    this.shadow = entry.shadow;
    this.text = new SqlText(entry.sql);
    this.reference = `main.${quoteName(name)}`;
    const { columns, indexes, rowidAlias: id, clusteredKey } = readTablePragmas(sqlite, name);
    this.declared = columns;
    this.indexes = indexes.map(({ name, unique, partial, parts }) => {
      const isComputed = partial || parts.some((part) => part.name === null);
      return { unique, parts, text: isComputed ? definitionOf(sqlite, name) : undefined };
    });

    const stored = this.declared.filter(({ hidden }) => hidden === 0).map((column) => column.name);
    if (clusteredKey) this.rowid = 'none';
    else this.rowid = id === undefined ? 'hidden' : 'column';
    this.columns = this.rowid === 'hidden' ? [this.#rowidName(), ...stored] : stored;
    const parts = clusteredKey ?? [{ name: id ?? this.columns[0], coll: 'BINARY', desc: 0 }];
    this.key = parts.map((part) => this.columns.indexOf(part.name ?? ''));
    this.keyParts = parts.map(({ name, coll, desc }) => ({
      name: name ?? '',
      collation: coll,
      descending: desc === 1,
    }));
    this.partitionColumn = entry.partitionColumn === undefined ? -1 : this.positionOf(fold(entry.partitionColumn));
    this.locator = this.partitionColumn < 0 ? this.key : [...new Set([...this.key, this.partitionColumn])];
    this.logsSequence = this.placement !== 'partitioned' && this.text.words.includes('AUTOINCREMENT');
    this.interdependent = this.#findInterdependent();
  }

  /** Whether a unique index holds an expression or a generated column. */
  get computesUniqueValues(): boolean {
    const isStored = ({ name }: IndexPart): boolean => this.columns.includes(name ?? '');
    return this.indexes.some(({ unique, parts }) => unique && !parts.every(isStored));
  }

  /** This visits every page of the table. */
  countRows(): number {
    return Number(this.statement('count', () => `SELECT count(*) FROM ${this.reference}`).get()?.[0]);
  }

  /** The position in `columns` that an assignment to this folded name writes, or -1. */
  positionOf(name: string): number {
    const position = this.columns.findIndex((column) => fold(column) === name);
    if (position >= 0 || this.rowid === 'none' || !ROWID_NAMES.includes(name)) return position;
    return this.key[0] ?? -1;
  }

  keyOf(row: StoredRow): ExactValue[] {
    return this.key.map((position) => row[position] ?? null);
  }

  /** The quoted `columns`, each after a prefix such as "new.". */
  list(prefix = ''): string[] {
    return this.columns.map((column) => `${prefix}${quoteName(column)}`);
  }

  /** A condition that selects one row by its key, given an expression for each position of `key`. */
  matchKey(value = (_position: number): string => '?'): string {
    return this.keyParts.map((part, at) => compare(part, '=', value(this.key[at] ?? 0))).join(' AND ');
  }

  read(key: StoredRow): StoredRow | undefined {
    const select = (): string => `SELECT ${this.list()} FROM ${this.reference} WHERE ${this.matchKey()}`;
    return this.statement('read', select).get(...key);
  }

  noteRowid(rowid: ExactValue | undefined): void {
    if (this.highestRowid !== undefined && typeof rowid === 'bigint' && rowid > this.highestRowid) {
      this.highestRowid = rowid;
    }
  }

  // OR ABORT overrides the table's own conflict clauses, which could hide a difference between two copies.
  insertSql(values = this.columns.map(() => '?').join()): string {
    return `INSERT OR ABORT INTO ${quoteName(this.name)} (${this.list()}) VALUES (${values})`;
  }

  deleteSql(): string {
    return `DELETE FROM ${quoteName(this.name)} WHERE ${this.matchKey()}`;
  }

  updateSql(positions: readonly number[]): string {
    const assignments = positions.map((position) => `${quoteName(this.columns[position] ?? '')} = ?`);
    return `UPDATE OR ABORT ${quoteName(this.name)} SET ${assignments} WHERE ${this.matchKey()}`;
  }

  /**
   * Returns the statement that is cached under a name, and prepares it if there is none. Constraints are compiled in,
   * so one name must always be used with the same checks switched on.
   */
  statement(name: string, sql: () => string): Statement<ExactValue[], ExactValue[]> {
    let statement = this.#statements.get(name);
    if (statement === undefined) {
      if (this.#statements.size >= MAX_STATEMENTS) this.#statements.clear();
      statement = this.#sqlite.prepare<ExactValue[], ExactValue[]>(sql());
      if (statement.reader) statement.raw(true).safeIntegers(true);
      this.#statements.set(name, statement);
    }
    return statement;
  }

  #rowidName(): string {
    const name = ROWID_NAMES.find((each) => !this.declared.some((column) => fold(column.name) === each));
    if (name !== undefined) return name;
    throw unsupported(`The columns of ${this.name} hide its rowid under all three names. Rename one of them.`);
  }

  #findInterdependent(): Set<number> {
    const generated = this.declared.some(({ hidden }) => hidden !== 0);
    const indexes = this.indexes.filter(({ unique, text }) => unique || text !== undefined);
    const isInterdependent = (column: string): boolean =>
      generated ||
      indexes.some(({ parts, text }) => text?.mentions(fold(column)) ?? parts.some(({ name }) => name === column));
    return new Set([
      ...this.key,
      ...this.columns.flatMap((column, position) => (isInterdependent(column) ? position : [])),
    ]);
  }
}

function definitionOf(sqlite: Database, index: string): SqlText {
  const sql = sqlite.prepare("SELECT sql FROM main.sqlite_schema WHERE type = 'index' AND name = ?").pluck().get(index);
  invariant(typeof sql === 'string', 'an index with expressions has a definition');
  return new SqlText(sql);
}
