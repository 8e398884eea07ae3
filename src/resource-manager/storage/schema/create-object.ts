// Makes a copy of one row of another database's schema, without any of the table's rows.

import type { Database } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import { RESERVED } from '../../../sql/syntax/sql-text.js';
import { CREATE_STATISTICS, isVirtual, type SchemaRow, SEQUENCES, STATISTICS } from './schema.js';

/** After the last object, the caller must make SQLite read the schema again. */
export function createObject(sqlite: Database, row: SchemaRow): void {
  if (row.sql === null) return;
  if (row.name === SEQUENCES) {
    sqlite.exec(
      `CREATE TABLE ${RESERVED}counted (id INTEGER PRIMARY KEY AUTOINCREMENT); DROP TABLE ${RESERVED}counted`,
    );
  } else if (row.name === STATISTICS) {
    sqlite.exec(CREATE_STATISTICS);
  } else if (row.rootPage > 0) {
    sqlite.exec(row.sql);
  } else {
    // These go straight into sqlite_schema. CREATE would fill a virtual table's shadow tables, and would fail for a
    // trigger on a view that no longer compiles.
    invariant(row.type !== 'table' || isVirtual(row), 'a table without pages is virtual');
    sqlite.exec('PRAGMA writable_schema = ON');
    sqlite.prepare('INSERT INTO main.sqlite_schema VALUES (?, ?, ?, 0, ?)').run(row.type, row.name, row.table, row.sql);
  }
}
