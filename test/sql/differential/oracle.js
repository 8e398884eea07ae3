// One plain SQLite that holds all the rows. It loads a snapshot of SprintDB's tables before each statement, so that
// it can go on from the ids that SprintDB has generated, which are as right as its own.
//
// A snapshot has, for each table's name, its rows as sorted lines of SQL literals. A table's array is never changed.

import Sqlite from 'better-sqlite3';
import { fromExact, toExact } from '#src/sql/values.js';
import { answerOfCall, outcomesOf, paramsOf, ROLLED_BACK } from './procedure.js';

/** Only the log's column b ever holds text that is not UTF-8, which `quote` would bring to JavaScript altered. */
const EXACT_TEXT = `iif(typeof(b) = 'text' AND b GLOB '*[^ -~]*', printf('CAST(x''%s'' AS TEXT)', hex(b)), quote(b))`;

/** The query that reads a table for a snapshot: the rowid, if it has one of its own, and then each value. */
export function dumpOf({ name, shape, columns }) {
  const stored = name === 'log' && shape === 'surrogate' ? ['id', ...columns] : columns;
  const names = ['heap', 'composite'].includes(shape) ? ['rowid', ...stored] : stored;
  const literals = names.map((column) => (name === 'log' && column === 'b' ? EXACT_TEXT : `quote(${column})`));
  return { names, sql: `SELECT ${literals.join(' || char(10) || ')} FROM ${name}` };
}

/** The literals of a snapshot's row. No value holds a line break. */
export function valuesOf(row) {
  return row.split('\n');
}

export function insertionOf(table, rows) {
  const values = rows.map((row) => `(${valuesOf(row)})`);
  return rows.length === 0 ? '' : `INSERT OR ABORT INTO ${table.name} (${dumpOf(table).names}) VALUES ${values};`;
}

/** Turns a row of exact values into plain ones, followed by a word that tells its INTEGERs from its REALs. */
export function withTypes(row) {
  return [...row.map(fromExact), row.map((value) => ({ bigint: 'i', number: 'r' })[typeof value] ?? '-').join('')];
}

export class Oracle {
  #sqlite = new Sqlite(':memory:');
  #schema;
  #random;
  #held = {};
  #loading = false;
  #counters;

  /** With `random`, SQLite meets the rows in some other order. */
  constructor(schema, random) {
    const sqlite = this.#sqlite;
    this.#schema = schema;
    this.#random = random;
    sqlite.function('loading', () => Number(this.#loading));
    const triggers = schema.triggers.map((sql) => sql.replace(' BEGIN ', ' WHEN NOT loading() BEGIN '));
    sqlite.exec([...schema.definitions, ...triggers, 'CREATE TABLE zero (id INTEGER PRIMARY KEY)'].join(';'));
    if (random) this.#scramble();
    this.#counters = sqlite.prepare('SELECT changes(), last_insert_rowid()').raw();
  }

  /** Throws if the rows break a constraint other than a foreign key. */
  load(snapshot) {
    const stale = this.#schema.all.filter(({ name }) => !sameLines(this.#held[name] ?? [], snapshot[name]));
    const statements = stale.map((table) => {
      const rows = snapshot[table.name];
      return `DELETE FROM ${table.name}; ${insertionOf(table, this.#random?.sample(rows, Infinity) ?? rows)}`;
    });
    this.#loading = true;
    if (stale.length > 0)
      this.#sqlite.exec(`PRAGMA foreign_keys = OFF; ${statements.join('')} PRAGMA foreign_keys = ON`);
    this.#loading = false;
    this.#held = snapshot;
    return this;
  }

  /**
   * The answer to a statement. That to a write also has the `snapshot` that it leaves, unless it has `rolledBack` the
   * transaction around it, and with `countOrphans` the number of `orphans` in it. `defersAll` defers every foreign key.
   */
  run(statement, inTransaction, { countOrphans = false, defersAll = false } = {}) {
    if (statement.reads) return { ...this.#answer(statement), rolledBack: false };
    const sqlite = this.#sqlite;
    // This makes `last_insert_rowid()` 0, as SprintDB reports it for a statement that inserts nothing.
    sqlite.exec(inTransaction ? 'BEGIN; REPLACE INTO zero VALUES (0)' : 'REPLACE INTO zero VALUES (0)');
    if (defersAll) sqlite.exec('PRAGMA defer_foreign_keys = ON');
    const answer = statement.body ? this.#call(statement, inTransaction) : this.#answer(statement);
    if (inTransaction && !sqlite.inTransaction) return { ...answer, rolledBack: true };
    const snapshot = { ...this.#held };
    for (const table of tablesChangedBy(statement))
      snapshot[table.name] = sqlite.prepare(dumpOf(table).sql).pluck().all().sort();
    const orphans = countOrphans ? this.forbiddenOrphans(inTransaction) : undefined;
    if (inTransaction) sqlite.exec('ROLLBACK');
    else this.#held = snapshot;
    return { ...answer, rolledBack: false, snapshot, orphans };
  }

  /** The statement's changes are not kept. */
  answerWithoutForeignKeys(statement) {
    this.#sqlite.exec('PRAGMA foreign_keys = OFF');
    const answer = this.run(statement, true);
    this.#sqlite.exec('PRAGMA foreign_keys = ON');
    return answer;
  }

  /** The rows of `PRAGMA foreign_key_check`, as sorted lines. */
  get orphans() {
    return this.#sqlite.prepare('PRAGMA foreign_key_check').raw().all().map(String).sort();
  }

  get violations() {
    return this.orphans.length;
  }

  /** How many rows are their own parents, but only under the affinity or the collation of the parent key. */
  get inexactOwnParents() {
    const conditions = `
      SELECT 'SELECT count(*) FROM ' || name || ' WHERE ' || group_concat(format('%s = +%s', "to", "from"), ' AND ') ||
        ' AND (' || group_concat(format('+%s <> +%s COLLATE BINARY', "to", "from"), ' OR ') || ')'
      FROM sqlite_schema JOIN pragma_foreign_key_list(name) ON "table" = name WHERE "to" NOT NULL GROUP BY name, id`;
    const all = (sql) => this.#sqlite.prepare(sql).pluck().all();
    return all(conditions).reduce((sum, sql) => sum + all(sql)[0], 0);
  }

  /** Gives the error of a change of the schema, if it has one. The change is not kept. */
  errorOf(sql) {
    this.#sqlite.exec('BEGIN');
    const { error } = this.#answer({ sql, params: [] });
    this.#sqlite.exec('ROLLBACK');
    return error;
  }

  /** Only these can fail a commit. SQLite's count can go wrong, and let in an orphan of another foreign key. */
  get deferredViolations() {
    const sql = 'SELECT sql, fkid FROM pragma_foreign_key_check JOIN sqlite_schema ON name = "table"';
    // SQLite numbers a table's foreign keys from the last to the first.
    const isDeferred = ({ sql, fkid }) => sql.split('REFERENCES').reverse()[fkid].includes('DEFERRED');
    return this.#sqlite.prepare(sql).all().filter(isDeferred).length;
  }

  /** Those that no statement may leave behind. Inside a transaction, a deferred foreign key allows them. */
  forbiddenOrphans(inTransaction) {
    return this.violations - (inTransaction ? this.deferredViolations : 0);
  }

  /** Runs the statements as one transaction, whatever their errors, and says whether it committed. */
  commits(statements) {
    this.#sqlite.exec('BEGIN');
    for (const statement of statements) {
      if (statement.body) this.#call(statement, true);
      else this.#answer(statement);
      if (!this.#sqlite.inTransaction) return false;
    }
    return this.#answer({ sql: 'COMMIT', params: [] }).error === undefined;
  }

  close() {
    this.#sqlite.close();
  }

  /** A procedure is one transaction, which a statement can roll back, and whose commit can fail. */
  #call({ body, params }, inTransaction) {
    const sqlite = this.#sqlite;
    if (!inTransaction) sqlite.exec('BEGIN');
    const rows = outcomesOf(body, (sql, returnsRows) => {
      if (!sqlite.inTransaction) return {};
      const { error, rows, changes } = this.#answer({ sql, params: paramsOf(sql, params) }, false);
      const [, code, message] = /^(\w+): (.*)/.exec(error) ?? [];
      if (error) throw new Sqlite.SqliteError(message, code);
      return returnsRows ? { rows } : { changes };
    });
    if (!sqlite.inTransaction) return { error: ROLLED_BACK };
    // SQLite's count can keep the deferred violation of a statement that failed. This pragma clears the count.
    if (!inTransaction && this.violations === 0) sqlite.exec('PRAGMA defer_foreign_keys = OFF');
    const { error } = inTransaction ? {} : this.#answer({ sql: 'COMMIT', params: [] });
    if (error) sqlite.exec('ROLLBACK');
    return error ? { error } : answerOfCall(rows);
  }

  #answer({ sql, params, reads }, isServed = this.#schema.isServed) {
    const named = Object.fromEntries(params.map((value, index) => [index + 1, isServed ? value : toExact(value)]));
    const used = new Set(sql.match(/\?\d+/g));
    const missing = params.flatMap((_, index) => (used.has(`?${index + 1}`) ? [] : [null]));
    try {
      const statement = this.#sqlite.prepare(sql).safeIntegers();
      const rows = statement.reader ? statement.raw().all(...missing, named) : [];
      if (!statement.reader) statement.run(...missing, named);
      const [changes, lastInsertRowid] = reads ? [0, 0] : this.#counters.get();
      return {
        columns: statement.reader ? statement.columns().map(({ name }) => name) : [],
        rows: rows.map((row) => (isServed ? withTypes(row) : row.map(fromExact))),
        changes,
        lastInsertRowid,
      };
    } catch (error) {
      if (!(error instanceof Sqlite.SqliteError)) throw error;
      return { error: `${error.code}: ${error.message}` };
    }
  }

  /** An index on a shuffled order makes no difference to what a statement means, only to how it is run. */
  #scramble() {
    const random = this.#random;
    this.#sqlite.exec(
      `PRAGMA reverse_unordered_selects = ${random.chance(0.5)}; PRAGMA automatic_index = ${random.chance(0.5)}`,
    );
    for (const { name, columns } of this.#schema.tables) {
      const terms = random.sample(columns, 4).map((column) => column + random.pick(['', ' DESC']));
      if (random.chance(0.7)) this.#sqlite.exec(`CREATE INDEX shuffled_${name} ON ${name} (${terms})`);
    }
  }
}

/** Whether SQLite's own count goes so wrong on these statements that it commits an orphan of a deferred foreign key. */
export function commitsOrphan({ schema, snapshot }, statements) {
  const oracle = new Oracle(schema).load(snapshot);
  try {
    return oracle.commits(statements) && oracle.deferredViolations > 0;
  } finally {
    oracle.close();
  }
}

/** Tables without constraints, whose rows are stored in any order. Only for reading. */
export function shuffledCopy(schema, snapshot, random) {
  const loosen = (sql) =>
    sql
      .replace(/ PRIMARY KEY( AUTOINCREMENT)?(?=,)| WITHOUT ROWID/g, '')
      .replace(/, (PRIMARY KEY|UNIQUE) \([^)]*\)( ON CONFLICT \w+)?/g, '');
  const definitions = schema.definitions.filter((sql) => !/^CREATE (UNIQUE )?INDEX/.test(sql)).map(loosen);
  const rows = (table) =>
    snapshot[table.name].map((row) => (dumpOf(table).names[0] === 'rowid' ? row.replace(/.*/, 'NULL') : row));
  const loose = Object.fromEntries(schema.all.map((table) => [table.name, rows(table)]));
  return new Oracle({ ...schema, definitions, tables: [], triggers: [] }, random).load(loose);
}

/** The statement's own table, and all that triggers and foreign keys can lead to from there. */
export function tablesChangedBy({ table }) {
  const reached = new Set([table]);
  for (const each of reached) for (const next of each.affects) reached.add(next);
  return [...reached].filter(({ shape }) => shape !== undefined);
}

export function sameLines(first, second) {
  return first === second || (first.length === second.length && first.every((line, index) => line === second[index]));
}
