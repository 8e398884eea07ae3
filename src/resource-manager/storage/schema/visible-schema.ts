// Shows users a schema without SprintDB's own objects: its hidden tables, and the triggers that capture changes.
//
// While a statement reads sqlite_schema, the rows of those objects are taken out of that table, and the rows of the
// user's temporary objects move to sqlite_temp_schema. So the statement needs no edit, and views, triggers, rowids and
// dbstat all agree. SQLite goes on using the schema that it has parsed. The pragmas read that parsed schema, so
// table_list is replaced, and the others are never given a reserved name.

import type { Database } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import { isBytes } from '../../../runtime/realm.js';
import { TEMPORARY_MARK } from '../../../sql/catalog/temporary.js';
import { fold, quoteString } from '../../../sql/names.js';
import { NO_ARGUMENT, spellNullArguments, wrapArguments } from '../../../sql/syntax/pragma-tables.js';
import { RESERVED, type SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import type { Probes } from '../probes.js';

type Row = ExactValue[];

/** The rows of sqlite_schema and of sqlite_temp_schema, each with its rowid first. */
type SchemaRows = Record<'main' | 'temp', Row[]>;

const DATABASES = ['main', 'temp'] as const;
const UNLESS_RESERVED = `${RESERVED}unless_reserved`;
/** The pragma tables whose first argument names a table or an index. */
const TAKES_NAME = /^pragma_(table_x?info|index_(list|x?info)|foreign_key_(list|check)|(integrity|quick)_check)$/;

export class VisibleSchema {
  readonly #connection: SqliteConnection;
  readonly #probes: Probes;
  /** The rows of pragma_table_list for the running statement, which keeps the connection too busy to be asked. */
  #tableList: Row[] | undefined;

  constructor(connection: SqliteConnection, probes: Probes) {
    this.#connection = connection;
    this.#probes = probes;
    const { sqlite } = connection;
    sqlite.function(UNLESS_RESERVED, { safeIntegers: true }, (name: ExactValue) =>
      isReserved(name) ? RESERVED : name,
    );
    const listed = (name: unknown): Row[] => {
      invariant(this.#tableList, 'only the statements of users read pragma_table_list');
      return this.#tableList.filter(
        (row) => name === undefined || name === NO_ARGUMENT || fold(String(row[1])) === fold(String(name)),
      );
    };
    sqlite.table('pragma_table_list', {
      columns: ['schema', 'name', 'type', 'ncol', 'wr', 'strict'],
      parameters: ['arg'],
      safeIntegers: true,
      *rows(name: unknown) {
        yield* listed(name);
      },
    });
  }

  /** Takes SprintDB's objects out of sight. The caller must call the returned function before anything else runs. */
  show(listsTables: boolean): () => void {
    const connection = this.#connection;
    const { sqlite, inTransaction } = connection;
    // This may create the probes' own tables, so it comes before those are listed.
    const { lastRowid } = this.#probes;
    const rowsIn = (database: string): Row[] => rowsOf(sqlite, `SELECT rowid, * FROM ${database}.sqlite_schema`);
    const main = rowsIn('main');
    const isMarked = ([, , , , , sql]: Row): boolean => String(sql).includes(TEMPORARY_MARK);
    const temporary = new Set(main.filter((row) => row[1] !== 'trigger' && isMarked(row)).map(([, , name]) => name));
    const moved = main.filter((row) => !isOurs(row) && (isMarked(row) || temporary.has(row[3])));
    const removed = { main: [...main.filter(isOurs), ...moved], temp: rowsIn('temp') };
    const added = { main: [], temp: moved.map(asTemporary) };
    if (listsTables) {
      this.#tableList = rowsOf(sqlite, 'PRAGMA table_list')
        .filter(([, name]) => !isReserved(name))
        .map((row) => (temporary.has(row[1]) ? row.with(0, 'temp') : row));
    }
    this.#exchange(removed, added, lastRowid);
    return () => {
      this.#tableList = undefined;
      // A statement that rolled the transaction back has put the rows back with it.
      if (connection.inTransaction === inTransaction) this.#exchange(added, removed, this.#probes.lastRowid);
    };
  }

  /** Leaves `last_insert_rowid()` at `lastRowid`. */
  #exchange(removed: SchemaRows, added: SchemaRows, lastRowid: bigint): void {
    const connection = this.#connection;
    const { sqlite } = connection;
    connection.withWritableSchema(() => {
      for (const database of DATABASES) {
        const remove = sqlite.prepare(`DELETE FROM ${database}.sqlite_schema WHERE rowid = ?`);
        for (const [rowid] of removed[database]) remove.run(rowid);
        const add = sqlite.prepare(
          `INSERT INTO ${database}.sqlite_schema (rowid, type, name, tbl_name, rootpage, sql) VALUES (?, ?, ?, ?, ?, ?)`,
        );
        for (const row of added[database]) add.run(row);
      }
    });
    this.#probes.lastRowid = lastRowid;
  }
}

/** Edits a statement, a view or a trigger, so that its pragmas find nothing under a reserved name. */
export function hideFromPragmas(text: SqlText): void {
  if (text.word(0) === 'PRAGMA') {
    const argument = text.word(2) === '.' ? 5 : 3;
    if (isReserved(text.name(argument))) text.replace(argument, quoteString(RESERVED));
  } else {
    wrapArguments(text, TAKES_NAME, `${UNLESS_RESERVED}(`, ')');
    spellNullArguments(text, /^pragma_table_list$/);
  }
}

function isOurs([, , name, table]: Row): boolean {
  return isReserved(name) || isReserved(table);
}

function asTemporary(row: Row, index: number): Row {
  const sql = row[5] ?? null;
  return row.with(0, BigInt(index + 1)).with(5, typeof sql === 'string' ? sql.replace(TEMPORARY_MARK, '') : sql);
}

function isReserved(name: ExactValue | undefined): boolean {
  return fold(String(isBytes(name) ? Buffer.from(name) : name)).startsWith(RESERVED);
}

function rowsOf(sqlite: Database, sql: string): Row[] {
  return sqlite.prepare<[], Row>(sql).raw().safeIntegers().all();
}
