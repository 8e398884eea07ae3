// Opens the one SQLite connection that all of a shard's transactions share, and switches its settings.

import Sqlite, { type Database, type Statement } from 'better-sqlite3';
import { invariant } from '../runtime/invariant.js';
import { unsupported } from './errors.js';

type Verb = 'BEGIN' | 'COMMIT' | 'ROLLBACK' | 'SAVEPOINT s' | 'RELEASE s' | 'ROLLBACK TO s';

const PAGE_BYTES = 4096;
const MAX_PAGES = 0xfffffffe;

export class SqliteConnection {
  readonly sqlite: Database;
  /** Whether the open SQLite transaction has changed a schema. If so, the parsed schema is wrong after a rollback. */
  schemaTouched = false;
  readonly #verbs = new Map<Verb, Statement>();
  readonly #pageLimit: number;
  #lifted = false;

  constructor(path: string, shardBytes: number) {
    this.sqlite = new Sqlite(path);
    // SprintDB itself writes sqlite_schema and shadow tables. A client's statement that would is refused before it
    // runs.
    this.sqlite.unsafeMode(true);
    this.#pageLimit = Math.min(MAX_PAGES, Math.ceil(shardBytes / PAGE_BYTES));
    this.sqlite.exec(`PRAGMA page_size = ${PAGE_BYTES}; PRAGMA max_page_count = ${this.#pageLimit}`);
    // The first function loads code from a file, and the second takes a pointer to call.
    for (const name of ['load_extension', 'fts3_tokenizer']) {
      const refuse = (): never => {
        throw unsupported(`${name}() reaches outside the database, so SprintDB does not offer it.`);
      };
      this.sqlite.function(name, (_first: unknown) => refuse());
      this.sqlite.function(name, (_first: unknown, _second: unknown) => refuse());
    }
  }

  get inTransaction(): boolean {
    return this.sqlite.inTransaction;
  }

  get sizeBytes(): number {
    return (this.setting('page_count') - this.setting('freelist_count')) * PAGE_BYTES;
  }

  setting(name: string): number {
    return Number(this.sqlite.pragma(name, { simple: true }));
  }

  run(verb: Verb): void {
    let statement = this.#verbs.get(verb);
    if (statement === undefined) {
      statement = this.sqlite.prepare(verb);
      this.#verbs.set(verb, statement);
    }
    statement.run();
  }

  /** Creates or drops SprintDB's own temporary objects. */
  define(sql: string): void {
    this.schemaTouched ||= this.inTransaction;
    this.sqlite.exec(sql);
  }

  /** Statements compiled during `steps` neither check nor act on foreign keys, even when they run later. */
  withoutForeignKeys<Result>(steps: () => Result): Result {
    invariant(!this.inTransaction, 'foreign keys are switched between SQLite transactions');
    this.#switch('foreign_keys = OFF');
    try {
      return steps();
    } finally {
      if (this.inTransaction) this.run('ROLLBACK');
      this.#switch('foreign_keys = ON');
    }
  }

  /**
   * Runs `steps` in one SQLite transaction that no constraint check or size limit can refuse. It is for writing back
   * rows that were accepted once: in replay, in undo and in loading a checkpoint.
   */
  restoring(steps: () => void): void {
    this.withoutForeignKeys(() =>
      this.withoutChecks(() =>
        this.withoutSizeLimit(() => {
          this.run('BEGIN');
          steps();
          this.run('COMMIT');
        }),
      ),
    );
  }

  /** Statements compiled during `steps` skip CHECK constraints, even when they run later. */
  withoutChecks(steps: () => void): void {
    this.#switch('ignore_check_constraints = ON');
    try {
      steps();
    } finally {
      this.#switch('ignore_check_constraints = OFF');
    }
  }

  /** Lets `steps` write rows of sqlite_schema. SQLite keeps the schema that it has parsed. */
  withWritableSchema(steps: () => void): void {
    this.#switch('writable_schema = ON');
    try {
      this.withoutSizeLimit(steps);
    } finally {
      this.#switch('writable_schema = OFF');
    }
  }

  withoutSizeLimit<Result>(steps: () => Result): Result {
    const limit = this.#lifted ? MAX_PAGES : this.#pageLimit;
    this.#lifted = true;
    this.sqlite.exec(`PRAGMA max_page_count = ${MAX_PAGES}`);
    try {
      return steps();
    } finally {
      this.#lifted = limit === MAX_PAGES;
      this.sqlite.exec(`PRAGMA max_page_count = ${limit}`);
    }
  }

  /** SQLite sets a flag when it compiles the pragma. Running the pragma too would discard every prepared statement. */
  #switch(assignment: string): void {
    this.sqlite.prepare(`PRAGMA ${assignment}`);
  }
}
