// The one SQLite connection that all of a shard's transactions share, and its settings.

import Sqlite, { type Database, type Statement } from 'better-sqlite3';
import { invariant } from '../runtime/invariant.js';
import { unsupported } from './errors.js';

type Verb = 'BEGIN' | 'COMMIT' | 'ROLLBACK' | 'SAVEPOINT s' | 'RELEASE s' | 'ROLLBACK TO s';

const PAGE_BYTES = 4096;
const MAX_PAGES = 0xfffffffe;

export class SqliteConnection {
  readonly sqlite: Database;
  /** The open SQLite transaction has changed a schema, so after a rollback the parsed one cannot be trusted. */
  schemaTouched = false;
  readonly #verbs = new Map<Verb, Statement>();
  readonly #pageLimit: number;
  #lifted = false;

  constructor(path: string, shardBytes: number) {
    this.sqlite = new Sqlite(path);
    // We write sqlite_schema and shadow tables. What a client sends is kept from them before it runs.
    this.sqlite.unsafeMode(true);
    this.#pageLimit = Math.min(MAX_PAGES, Math.ceil(shardBytes / PAGE_BYTES));
    this.sqlite.exec(`PRAGMA page_size = ${PAGE_BYTES}; PRAGMA max_page_count = ${this.#pageLimit}`);
    // One loads code from a file, and the other takes a pointer to call.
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

  /** Makes or drops temporary objects of ours. */
  define(sql: string): void {
    this.schemaTouched ||= this.inTransaction;
    this.sqlite.exec(sql);
  }

  /** Statements compiled during `steps` neither check nor act on foreign keys, then or later. */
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

  /** One SQLite transaction for rows that were accepted once: no check or limit may refuse them now. */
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

  /** Statements compiled during `steps` pass over CHECK constraints, then or later. */
  withoutChecks(steps: () => void): void {
    this.#switch('ignore_check_constraints = ON');
    try {
      steps();
    } finally {
      this.#switch('ignore_check_constraints = OFF');
    }
  }

  withoutSizeLimit(steps: () => void): void {
    const limit = this.#lifted ? MAX_PAGES : this.#pageLimit;
    this.#lifted = true;
    this.sqlite.exec(`PRAGMA max_page_count = ${MAX_PAGES}`);
    try {
      steps();
    } finally {
      this.#lifted = limit === MAX_PAGES;
      this.sqlite.exec(`PRAGMA max_page_count = ${limit}`);
    }
  }

  /** A flag changes when its pragma is compiled. Running it would only discard every prepared statement. */
  #switch(assignment: string): void {
    this.sqlite.prepare(`PRAGMA ${assignment}`);
  }
}
