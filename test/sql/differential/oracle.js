// One plain SQLite that holds all the rows. It is built anew from a snapshot, so that it can go on from the
// ids that SprintDB has generated, which are as right as its own.

import Sqlite from 'better-sqlite3';
import { fromExact, toExact } from '#src/sql/values.js';

/** The query that reads a table for a snapshot: the rowid, and then each value as a literal. */
export function dumpOf({ name, shape, columns }) {
  const stored = name === 'log' && shape === 'surrogate' ? ['id', ...columns] : columns;
  const names = ['heap', 'composite'].includes(shape) ? ['rowid', ...stored] : stored;
  return { names, sql: `SELECT ${names.map((column) => `quote(${column})`)} FROM ${name}` };
}

export class Oracle {
  #sqlite = new Sqlite(':memory:');

  /** `snapshot` has the rows of each table. With `random`, SQLite meets them in some other order. */
  constructor(schema, snapshot, random) {
    const sqlite = this.#sqlite;
    sqlite.exec('PRAGMA foreign_keys = OFF; BEGIN');
    sqlite.exec(schema.definitions.join(';'));
    for (const table of schema.all) {
      const rows = random ? random.sample(snapshot[table.name], Infinity) : snapshot[table.name];
      if (rows.length > 0)
        sqlite.exec(`INSERT OR ABORT INTO ${table.name} (${dumpOf(table).names}) VALUES (${rows.join('), (')})`);
    }
    if (random) this.#scramble(schema, random);
    sqlite.exec([...schema.triggers, 'COMMIT', 'PRAGMA foreign_keys = ON'].join(';'));
  }

  /** The answer to a statement, and whether it ended the transaction around it, or left a violation for the commit. */
  run({ sql, params }, inTransaction) {
    const sqlite = this.#sqlite;
    const named = Object.fromEntries(params.map((value, index) => [index + 1, toExact(value)]));
    const missing = params.flatMap((_, index) => (new RegExp(`\\?${index + 1}\\b`).test(sql) ? [] : [null]));
    if (inTransaction) sqlite.exec('BEGIN');
    let answer;
    try {
      const statement = sqlite.prepare(sql).safeIntegers();
      const rows = statement.reader ? statement.raw().all(...missing, named) : [];
      if (!statement.reader) statement.run(...missing, named);
      const [changes, lastInsertRowid] = sqlite.prepare('SELECT changes(), last_insert_rowid()').raw().get();
      answer = {
        columns: statement.reader ? statement.columns().map(({ name }) => name) : [],
        rows: rows.map((row) => row.map(fromExact)),
        changes: statement.readonly ? 0 : changes,
        lastInsertRowid,
      };
    } catch (error) {
      if (!(error instanceof Sqlite.SqliteError)) throw error;
      answer = { error: `${error.code}: ${error.message}` };
    }
    return { ...answer, rolledBack: inTransaction && !sqlite.inTransaction };
  }

  /** Makes `last_insert_rowid()` 0, as SprintDB reports it for a statement that inserts nothing. */
  forgetLastRowid() {
    this.#sqlite.exec('CREATE TEMP TABLE zero (id INTEGER PRIMARY KEY); INSERT INTO zero VALUES (0)');
    return this;
  }

  snapshot(schema) {
    return Object.fromEntries(
      schema.all.map((table) => [table.name, this.#sqlite.prepare(dumpOf(table).sql).raw().all()]),
    );
  }

  get violations() {
    return this.#sqlite.pragma('foreign_key_check').length;
  }

  /** Only these can fail a commit. SQLite's count can go wrong, and let in an orphan of another foreign key. */
  get deferredViolations() {
    const sql = `SELECT count(*) FROM pragma_foreign_key_check JOIN sqlite_schema ON name = "table" WHERE sql LIKE '%DEFERRED%'`;
    return this.#sqlite.prepare(sql).pluck().get();
  }

  close() {
    this.#sqlite.close();
  }

  /** An index on a shuffled order makes no difference to what a statement means, only to how it is run. */
  #scramble(schema, random) {
    const sqlite = this.#sqlite;
    sqlite.exec(
      `PRAGMA reverse_unordered_selects = ${random.chance(0.5)}; PRAGMA automatic_index = ${random.chance(0.5)}`,
    );
    for (const { name, columns } of schema.tables) {
      const terms = random.sample(columns, 4).map((column) => column + random.pick(['', ' DESC']));
      if (random.chance(0.7)) sqlite.exec(`CREATE INDEX shuffled_${name} ON ${name} (${terms})`);
    }
  }
}

/** Tables without constraints, whose rows are stored in any order. Only for reading. */
export function shuffledCopy(schema, snapshot, random) {
  const loosen = (sql) =>
    sql
      .replace(/ PRIMARY KEY( AUTOINCREMENT)?(?=,)| WITHOUT ROWID/g, '')
      .replace(/, (PRIMARY KEY|UNIQUE) \([^)]*\)( ON CONFLICT \w+)?/g, '');
  const definitions = schema.definitions.filter((sql) => !sql.startsWith('CREATE INDEX')).map(loosen);
  const rows = (table) =>
    snapshot[table.name].map((row) => (dumpOf(table).names[0] === 'rowid' ? row.with(0, 'NULL') : row));
  const loose = Object.fromEntries(schema.all.map((table) => [table.name, rows(table)]));
  return new Oracle({ ...schema, definitions, tables: [] }, loose, random);
}
