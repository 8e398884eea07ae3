// Describes an ordinary table for analysis and routing: its definition as SQLite reads it, and its placement.

import type { ResolveType } from 'sqlite3-parser';
import { fold } from '../names.js';
import type { Placement } from './catalog.js';
import { type Affinity, type Column, definitionOf, type ForeignKeyDefinition } from './table-definition.js';
import { type ListedIndex, ROWID_NAMES } from './table-pragmas.js';

export type { Affinity, Column };

export interface Index {
  /** Only an index from CREATE INDEX has a name. */
  readonly name: string | undefined;
  readonly kind: 'PRIMARY KEY' | 'UNIQUE' | 'INDEX';
  /** A part of the index that is an expression has no column. */
  readonly columns: readonly (Column | undefined)[];
  /** The index compares some column by another collation than the column's own. */
  readonly collates: boolean;
  readonly collations: readonly string[];
  readonly isPartial: boolean;
}

export interface ForeignKey extends Omit<ForeignKeyDefinition, 'childColumns'> {
  readonly child: Table;
  readonly columns: readonly (Column | undefined)[];
}

export class Table {
  readonly name: string;
  readonly sql: string;
  readonly placement: Placement;
  readonly columns: readonly Column[];
  /** An INTEGER PRIMARY KEY is listed too, although SQLite needs no index for it. */
  readonly indexes: readonly Index[];
  readonly foreignKeys: readonly ForeignKey[];
  /** The conflict resolutions that its constraints' ON CONFLICT clauses name. */
  readonly resolutions: ReadonlySet<ResolveType | undefined>;
  readonly hasRowid: boolean;
  /** The rowid: the INTEGER PRIMARY KEY, or else a column that is not among `columns`. */
  readonly id: Column | undefined;
  /** The column that the table is partitioned on. */
  readonly key: Column | undefined;
  readonly autoIncrement: boolean;
  readonly #byName: ReadonlyMap<string, Column>;
  #imageColumns: readonly Column[] | undefined;

  /** `sql` creates the table, and `indexSql` its indexes. */
  constructor(sql: string, indexSql: readonly string[], placement: Placement) {
    const definition = definitionOf([sql, ...indexSql]);
    this.name = definition.name;
    this.sql = sql;
    this.placement = placement;
    this.columns = definition.columns;
    this.resolutions = definition.resolutions;
    this.hasRowid = definition.hasRowid;
    this.autoIncrement = definition.autoIncrement;
    this.#byName = new Map(this.columns.map((column) => [fold(column.name), column]));
    this.key = placement.type === 'partitioned' ? this.#byName.get(fold(placement.column)) : undefined;

    const alias = this.columns.find(({ name }) => name === definition.rowidAlias);
    const hidden = this.hasRowid ? ROWID_NAMES.find((name) => !this.#byName.has(name)) : undefined;
    this.id = alias ?? (hidden === undefined ? undefined : rowidColumn(hidden));
    const indexes = definition.indexes.map((index) => this.#indexFor(index));
    if (alias)
      indexes.unshift({
        name: undefined,
        kind: 'PRIMARY KEY',
        columns: [alias],
        collates: false,
        collations: ['binary'],
        isPartial: false,
      });
    this.indexes = indexes;
    this.foreignKeys = definition.foreignKeys.map(({ childColumns, ...rest }) => ({
      ...rest,
      child: this,
      columns: childColumns.map((name) => this.column(name)),
    }));
  }

  get primaryKey(): readonly (Column | undefined)[] {
    return this.indexes.find(({ kind }) => kind === 'PRIMARY KEY')?.columns ?? [];
  }

  /** The columns that are not generated. An INSERT without a column list fills these. */
  get stored(): Column[] {
    return this.columns.filter(({ generated }) => !generated);
  }

  /** The surrogate id: a partitioned table's rowid, unless that is its key. It must be unique across shards. */
  get surrogate(): Column | undefined {
    return this.key && this.id !== this.key ? this.id : undefined;
  }

  /** The rowid, if no declared column is its alias. */
  get hiddenId(): Column | undefined {
    return this.id && !this.columns.includes(this.id) ? this.id : undefined;
  }

  /** The columns of a row image, in order. They are all that is needed to copy a row. */
  get imageColumns(): readonly Column[] {
    this.#imageColumns ??= this.hiddenId ? [this.hiddenId, ...this.stored] : this.stored;
    return this.#imageColumns;
  }

  /** The columns that identify a row: the rowid, or else the primary key. */
  get identity(): Column[] {
    return this.id ? [this.id] : this.primaryKey.flatMap((column) => column ?? []);
  }

  /** Finds a declared column, or the rowid under one of its built-in names. */
  column(name: string): Column | undefined {
    return this.#byName.get(fold(name)) ?? (isRowidName(name) ? this.id : undefined);
  }

  #indexFor({ name, origin, unique, partial, parts }: ListedIndex): Index {
    const columns = parts.map((part) => (part.name === null ? undefined : this.column(part.name)));
    const collates = parts.some(({ coll }, position) => fold(coll) !== (columns[position]?.collation ?? 'binary'));
    const common = { columns, collates, collations: parts.map(({ coll }) => coll), isPartial: partial };
    if (origin === 'pk') return { name: undefined, kind: 'PRIMARY KEY', ...common };
    return { name: origin === 'c' ? name : undefined, kind: unique ? 'UNIQUE' : 'INDEX', ...common };
  }
}

export function isRowidName(name: string): boolean {
  return ROWID_NAMES.includes(fold(name));
}

/** The parent's columns, in the order of the child's. */
export function referencedColumns(foreignKey: ForeignKey, parent: Table): readonly (Column | undefined)[] {
  return foreignKey.parentColumns?.map((name) => parent.column(name)) ?? parent.primaryKey;
}

/** The child's column that refers to the column on which the parent is partitioned. */
export function partnerOfKey(foreignKey: ForeignKey, parent: Table | undefined): Column | undefined {
  return parent?.key && foreignKey.columns[referencedColumns(foreignKey, parent).indexOf(parent.key)];
}

/** The affinity that SQLite derives from a type's name, as in a CAST. */
export function affinityOf(type: string): Affinity {
  if (/int/i.test(type)) return 'INTEGER';
  if (/char|clob|text/i.test(type)) return 'TEXT';
  if (type === '' || /blob/i.test(type)) return 'BLOB';
  return /real|floa|doub/i.test(type) ? 'REAL' : 'NUMERIC';
}

function rowidColumn(name: string): Column {
  return { name, affinity: 'INTEGER', collation: 'binary', generated: false, notNull: false, defaultSql: undefined };
}

export function hasAction({ onDelete, onUpdate }: ForeignKey): boolean {
  return onDelete !== 'NoAction' || onUpdate !== 'NoAction';
}
