// `sprintdb/kysely`: a dialect that compiles as for SQLite, and runs on a Database.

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
import { Turns } from './mutex.js';

export interface SprintDialectConfig {
  /** `kysely.destroy()` closes it. */
  readonly database: Database | (() => Promise<Database>);
  /**
   * Kysely cannot run a transaction again, so by default they take turns, as on SQLite, and cannot
   * conflict with each other. With this on they run side by side, and the caller handles `CONFLICT`.
   */
  readonly concurrentTransactions?: boolean;
  /** For each transaction, and for its wait for a turn. */
  readonly timeoutMs?: number;
}

export class SprintDialect implements Dialect {
  readonly #config: SprintDialectConfig;
  readonly #migrations = new Turns();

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

/** On SQLite, it is the only connection that keeps two migrators of a process apart. */
class SprintAdapter extends SqliteAdapter {
  readonly #turns: Turns;
  #endTurn: (() => void) | undefined;

  constructor(turns: Turns) {
    super();
    this.#turns = turns;
  }

  /** Otherwise Kysely 0.29 runs one query at a time, and a query beside a transaction waits for its end. */
  get supportsMultipleConnections(): boolean {
    return true;
  }

  override async acquireMigrationLock(): Promise<void> {
    this.#endTurn = await this.#turns.take(MIGRATION_WAIT_MS, 'migration');
  }

  override async releaseMigrationLock(): Promise<void> {
    this.#endTurn?.();
  }
}

class SprintDriver implements Driver {
  readonly #config: SprintDialectConfig;
  readonly #turns = new Turns();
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
      concurrentTransactions ? () => {} : await this.#turns.take(waitMs, 'transaction'),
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
  #open: { readonly transaction: ManualTransaction; readonly endTurn: () => void } | undefined;

  constructor(database: Database) {
    this.#database = database;
  }

  get target(): Pick<ManualTransaction, 'query' | 'pages'> {
    return this.#open?.transaction ?? this.#database;
  }

  async begin(timeoutMs: number | undefined, endTurn: () => void): Promise<void> {
    try {
      this.#open = { transaction: await this.#database.begin({ timeoutMs }), endTurn };
    } catch (error) {
      endTurn();
      throw error;
    }
  }

  /** Kysely rolls back after a failed commit, when nothing is left to end. */
  async end(how: 'commit' | 'rollback'): Promise<void> {
    const open = this.#open;
    this.#open = undefined;
    try {
      await open?.transaction[how]();
    } finally {
      open?.endTurn();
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
