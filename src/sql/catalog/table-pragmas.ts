// Reads a table's columns and indexes from SQLite's pragmas. A shard reads its own tables this way, and the catalog
// reads empty copies of them, so the two cannot disagree about a definition.

import type { Database } from 'better-sqlite3';
import { quoteName } from '../names.js';

/** The built-in names of the rowid. A declared column of the same name hides each one. */
export const ROWID_NAMES: readonly string[] = ['rowid', '_rowid_', 'oid'];

/** A row of `PRAGMA table_xinfo`. */
export interface ColumnInfo {
  readonly name: string;
  readonly type: string;
  readonly notnull: number;
  readonly dflt_value: string | null;
  readonly pk: number;
  /** Not 0 for a generated column. */
  readonly hidden: number;
}

/** A row of `PRAGMA index_xinfo`. A part that is an expression has no name. */
export interface IndexPart {
  readonly name: string | null;
  readonly coll: string;
  readonly desc: number;
}

export interface ListedIndex {
  readonly name: string;
  /** Whether the index comes from CREATE INDEX, a UNIQUE constraint or the primary key. */
  readonly origin: 'c' | 'u' | 'pk';
  readonly unique: boolean;
  readonly partial: boolean;
  readonly parts: readonly IndexPart[];
}

export interface TablePragmas {
  readonly columns: readonly ColumnInfo[];
  readonly indexes: readonly ListedIndex[];
  /** The name of the INTEGER PRIMARY KEY column, which is an alias of the rowid and has no index. */
  readonly rowidAlias: string | undefined;
  /** For a table WITHOUT ROWID, the primary key by which its rows are stored. */
  readonly clusteredKey: readonly IndexPart[] | undefined;
}

export function readTablePragmas(sqlite: Database, table: string): TablePragmas {
  type IndexRow = Pick<ListedIndex, 'name' | 'origin'> & { unique: number; partial: number };
  type PartRow = IndexPart & { cid: number; key: number };
  const columns = sqlite.pragma(`main.table_xinfo(${quoteName(table)})`) as ColumnInfo[];
  const indexes: ListedIndex[] = [];
  let clusteredKey: IndexPart[] | undefined;
  for (const { name, origin, unique, partial } of sqlite.pragma(`main.index_list(${quoteName(table)})`) as IndexRow[]) {
    const all = sqlite.pragma(`main.index_xinfo(${quoteName(name)})`) as PartRow[];
    const parts = all.filter(({ key }) => key === 1);
    // In a table with a rowid, every index ends with that rowid, which is listed as column -1.
    if (origin === 'pk' && all.every(({ cid }) => cid !== -1)) clusteredKey = parts;
    indexes.push({ name, origin, unique: unique === 1, partial: partial === 1, parts });
  }
  const hasKeyIndex = indexes.some(({ origin }) => origin === 'pk');
  const rowidAlias = hasKeyIndex ? undefined : columns.find(({ pk }) => pk > 0)?.name;
  return { columns, indexes, rowidAlias, clusteredKey };
}
