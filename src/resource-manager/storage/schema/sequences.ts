// Reads and writes sqlite_sequence, the state of AUTOINCREMENT. That table can have no trigger, so it is captured by
// reading its rows before and after a statement.

import type { Database, Statement } from 'better-sqlite3';
import type { ExactValue } from '../../../sql/values.js';
import type { StoredRow } from './table.js';

export class Sequences {
  readonly #sqlite: Database;
  readonly #statements = new Map<string, Statement<unknown[], ExactValue[]>>();

  constructor(sqlite: Database) {
    this.#sqlite = sqlite;
  }

  /** The rows for these tables, or all rows if none is named. */
  read(names: readonly string[]): StoredRow[] {
    const select = 'SELECT rowid, name, seq FROM main.sqlite_sequence';
    const rows = (sql: string, ...params: string[]): StoredRow[] =>
      this.#prepared(sql)
        .raw()
        .safeIntegers()
        .all(...params);
    return names.length === 0 ? rows(select) : names.flatMap((name) => rows(`${select} WHERE name = ?`, name));
  }

  write(names: readonly string[], rows: readonly StoredRow[]): void {
    if (names.length === 0) this.#prepared('DELETE FROM main.sqlite_sequence').run();
    for (const name of names) this.#prepared('DELETE FROM main.sqlite_sequence WHERE name = ?').run(name);
    // A partitioned table's row of sqlite_sequence is not logged, so on this replica it may already have that rowid.
    const insert = this.#prepared(`INSERT INTO main.sqlite_sequence (rowid, name, seq)
      VALUES ((SELECT id FROM (SELECT ? AS id) WHERE id NOT IN (SELECT rowid FROM main.sqlite_sequence)), ?, ?)`);
    for (const row of rows) insert.run(...row);
  }

  #prepared(sql: string): Statement<unknown[], ExactValue[]> {
    const statement = this.#statements.get(sql) ?? this.#sqlite.prepare<unknown[], ExactValue[]>(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
