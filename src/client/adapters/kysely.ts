// `sprintdb/kysely`: a Kysely dialect that compiles queries as for SQLite, and runs them on a Database.

import {
  type CompiledQuery,
  type DatabaseConnection,
  type DatabaseIntrospector,
  type Dialect,
  type DialectAdapter,
  type Driver,
  type Kysely,
  type QueryCompiler,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from 'kysely';
import { quoteName } from '../../sql/names.js';
import type { Parameter } from '../../sql/values.js';
import type { Database } from '../database.js';
import { DEFAULT_TIMEOUT_MS, timeoutOf } from '../options.js';
import type { QueryResult as SprintResult } from '../query.js';
import type { ManualTransaction } from '../transaction.js';
import { Mutex } from './mutex.js';

export interface SprintDialectConfig {
  /** The Database, or a function that opens it. `kysely.destroy()` closes it. */
  readonly database: Database | (() => Promise<Database>);
  /**
   * Kysely cannot retry a transaction. So by default its transactions run one at a time, as on SQLite, and cannot
   * conflict with each other. With this option they run concurrently, and the caller must handle `CONFLICT`.
   */
  readonly concurrentTransactions?: boolean;
  /** The timeout of each transaction, and separately of its wait for the transactions before it. */
  readonly timeoutMs?: number;
}

export class SprintDialect implements Dialect {
  readonly #config: SprintDialectConfig;
  readonly #migrations = new Mutex();

  constructor(config: SprintDialectConfig) {
    this.#config = config;
  }

  createDriver(): Driver {
    return new SprintDriver(this.#config);
  }

  createQueryCompiler(): QueryCompiler {
    return new SqliteQueryCompiler();
  }

  createAdapter(): DialectAdapter {
    return new SprintAdapter(this.#migrations);
  }

  createIntrospector(kysely: Kysely<unknown>): DatabaseIntrospector {
    return new SqliteIntrospector(kysely);
  }
}

const MIGRATION_WAIT_MS = 3_600_000;

/**
 * Kysely's SQLite adapter takes no migration lock, since it relies on having a single connection. This adapter has
 * many, so it needs a lock to keep two migrators in one process apart.
 */
class SprintAdapter extends SqliteAdapter {
  readonly #mutex: Mutex;
  #unlock: (() => void) | undefined;

  constructor(mutex: Mutex) {
    super();
    this.#mutex = mutex;
  }

  /** Without this, Kysely 0.29 runs one query at a time, and a query outside a transaction waits for that to end. */
  get supportsMultipleConnections(): boolean {
    return true;
  }

  override async acquireMigrationLock(): Promise<void> {
    this.#unlock = await this.#mutex.acquire(MIGRATION_WAIT_MS, 'migration');
  }

  override async releaseMigrationLock(): Promise<void> {
    this.#unlock?.();
  }
}

class SprintDriver implements Driver {
  readonly #config: SprintDialectConfig;
  readonly #mutex = new Mutex();
  #database: Promise<Database> | undefined;

  constructor(config: SprintDialectConfig) {
    this.#config = config;
  }

  async init(): Promise<void> {
    const { database } = this.#config;
    this.#database = Promise.resolve(typeof database === 'function' ? database() : database);
    await this.#database;
  }

  async acquireConnection(): Promise<DatabaseConnection> {
    return new SprintConnection((await this.#database) as Database);
  }

  async beginTransaction(connection: SprintConnection): Promise<void> {
    const { concurrentTransactions, timeoutMs } = this.#config;
    const waitMs = timeoutOf({ timeoutMs }, DEFAULT_TIMEOUT_MS);
    await connection.begin(
      timeoutMs,
      concurrentTransactions ? () => {} : await this.#mutex.acquire(waitMs, 'transaction'),
    );
  }

  commitTransaction(connection: SprintConnection): Promise<void> {
    return connection.end('commit');
  }

  rollbackTransaction(connection: SprintConnection): Promise<void> {
    return connection.end('rollback');
  }

  async savepoint(connection: SprintConnection, name: string): Promise<void> {
    await connection.target.query(`SAVEPOINT ${quoteName(name)}`);
  }

  async rollbackToSavepoint(connection: SprintConnection, name: string): Promise<void> {
    await connection.target.query(`ROLLBACK TO ${quoteName(name)}`);
  }

  async releaseSavepoint(connection: SprintConnection, name: string): Promise<void> {
    await connection.target.query(`RELEASE ${quoteName(name)}`);
  }

  releaseConnection(connection: SprintConnection): Promise<void> {
    return connection.end('rollback');
  }

  async destroy(): Promise<void> {
    await (await this.#database)?.close();
  }
}

class SprintConnection implements DatabaseConnection {
  readonly #database: Database;
  #open: { readonly transaction: ManualTransaction; readonly unlock: () => void } | undefined;

  constructor(database: Database) {
    this.#database = database;
  }

  get target(): Pick<ManualTransaction, 'query' | 'pages'> {
    return this.#open?.transaction ?? this.#database;
  }

  async begin(timeoutMs: number | undefined, unlock: () => void): Promise<void> {
    try {
      this.#open = { transaction: await this.#database.begin({ timeoutMs }), unlock };
    } catch (error) {
      unlock();
      throw error;
    }
  }

  /** Does nothing if no transaction is open, because Kysely also rolls back after a failed commit. */
  async end(how: 'commit' | 'rollback'): Promise<void> {
    const open = this.#open;
    this.#open = undefined;
    try {
      await open?.transaction[how]();
    } finally {
      open?.unlock();
    }
  }

  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    return resultOf(await this.target.query<Row>(sql, parameters as Parameter[]));
  }

  async *streamQuery<Row>({ sql, parameters }: CompiledQuery): AsyncIterableIterator<QueryResult<Row>> {
    for await (const page of this.target.pages<Row>(sql, parameters as Parameter[])) yield resultOf(page);
  }
}

function resultOf<Row>({ rows, columns, changes, lastInsertRowid }: SprintResult<Row>): QueryResult<Row> {
  if (columns.length > 0) return { rows };
  return { rows, numAffectedRows: BigInt(changes), insertId: BigInt(lastInsertRowid) };
}
