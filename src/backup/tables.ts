// Lists and counts the tables of a plain SQLite file.

import type { Database } from 'better-sqlite3';
import { isHidden, readSchemaRows, type SchemaRow } from '../resource-manager/storage/schema/schema.js';
import { StoredTable } from '../resource-manager/storage/schema/table.js';
import { quoteName } from '../sql/names.js';
import type { Summary } from './job.js';

/** Counts the ordinary tables and their rows. Virtual tables and their shadow tables are left out. */
export function countRows(sqlite: Database): Summary {
  const tables = userSchemaRows(sqlite).filter((row) => holdsRows(row) && !row.shadow);
  const count = ({ name }: SchemaRow): number =>
    Number(
      sqlite
        .prepare(`SELECT count(*) FROM ${quoteName(name)}`)
        .pluck()
        .get(),
    );
  return { tables: tables.length, rows: tables.reduce((sum, table) => sum + count(table), 0) };
}

/** Returns the columns that a copy of a row needs. They include the rowid, and no generated column. */
export function storedColumns(sqlite: Database, name: string): string[] {
  return [...new StoredTable(sqlite, { name, sql: '', index: 0, placement: 'single', shadow: false }).columns];
}

/** Leaves out SQLite's own tables. Sequences are copied through `Contents.sequences`, and statistics are not copied. */
export function userSchemaRows(sqlite: Database): SchemaRow[] {
  return readSchemaRows(sqlite).filter(({ name }) => !/^sqlite_/i.test(name) && !isHidden({ name }));
}

export function holdsRows({ type, rootPage }: SchemaRow): boolean {
  return type === 'table' && rootPage > 0;
}
