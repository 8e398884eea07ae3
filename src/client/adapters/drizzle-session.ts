// Runs Drizzle's queries on a Database or on one of its transactions. ("Session" is Drizzle's word for a driver.) It
// extends Drizzle's session for remote SQLite, and overrides two things that would not work here: that session starts a
// transaction by sending a bare BEGIN, and it returns the rows of raw SQL as arrays.

import type { BatchItem } from 'drizzle-orm/batch';
import type { RelationalSchemaConfig, TablesRelationalConfig } from 'drizzle-orm/relations';
import type { Query } from 'drizzle-orm/sql/sql';
import type { SQLiteAsyncDialect } from 'drizzle-orm/sqlite-core';
import {
  type PreparedQueryConfig,
  type RemoteCallback,
  type RemotePreparedQuery,
  SQLiteProxyTransaction,
  SQLiteRemoteSession,
  type SQLiteRemoteSessionOptions,
} from 'drizzle-orm/sqlite-proxy';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Database } from '../database.js';
import type { Queryable } from '../query.js';

type Schema = Record<string, unknown>;
type Session = SQLiteRemoteSession<Schema, TablesRelationalConfig>;
type Prepare = Session['prepareQuery'];

export interface SessionSettings {
  readonly dialect: SQLiteAsyncDialect;
  readonly schema: RelationalSchemaConfig<TablesRelationalConfig> | undefined;
  readonly options: SQLiteRemoteSessionOptions;
}

/** Drizzle marks these members as internal, but there is no other way to implement a batch. */
interface Preparable {
  _prepare(): {
    readonly fields?: unknown;
    readonly customResultMapper?: unknown;
    getQuery(): Query & { method: Method };
    mapResult(result: unknown, inBatch: true): unknown;
  };
}

type Method = Parameters<RemoteCallback>[2];

function shape(method: Method, result: { rows: unknown[] }): { rows: unknown[] } {
  return method === 'get' ? { rows: result.rows[0] as unknown[] } : result;
}

function clientOf(target: Queryable, mapped: boolean): RemoteCallback {
  return async (sql, params, method) =>
    shape(method, await target.query(sql, params, { rowMode: mapped || method === 'values' ? 'array' : 'object' }));
}

export class SprintSession extends SQLiteRemoteSession<Schema, TablesRelationalConfig> {
  readonly #database: Database | undefined;
  readonly #settings: SessionSettings;
  readonly #raw: Session;

  /** `database` is absent inside a transaction. */
  constructor(target: Queryable, database: Database | undefined, settings: SessionSettings) {
    const { dialect, schema, options } = settings;
    super(clientOf(target, true), dialect, schema, undefined, options);
    this.#database = database;
    this.#settings = settings;
    this.#raw = new SQLiteRemoteSession(clientOf(target, false), dialect, schema, undefined, options);
  }

  override prepareQuery<T extends PreparedQueryConfig>(...args: Parameters<Prepare>): RemotePreparedQuery<T> {
    const [, fields, , , mapper] = args;
    if (fields !== undefined || mapper !== undefined) return super.prepareQuery<T>(...args);
    return this.#raw.prepareQuery<T>(...args);
  }

  override async batch<T extends readonly BatchItem<'sqlite'>[]>(queries: T): Promise<unknown[]> {
    const prepared = queries.map((query) => (query as unknown as Preparable)._prepare());
    return await this.#outsideTransaction().transaction((tx) =>
      Promise.all(
        prepared.map(async (query) => {
          const { sql, params, method } = query.getQuery();
          this.#settings.options.logger?.logQuery(sql, params);
          const mapped = query.fields !== undefined || query.customResultMapper !== undefined;
          const result = await clientOf(tx, mapped)(sql, params, method);
          if (method === 'run') return result;
          return mapped ? query.mapResult(result, true) : result.rows;
        }),
      ),
    );
  }

  override transaction<T>(
    callback: (tx: SQLiteProxyTransaction<Schema, TablesRelationalConfig>) => Promise<T>,
  ): Promise<T> {
    const { dialect, schema } = this.#settings;
    return this.#outsideTransaction().transaction((tx) =>
      callback(new SQLiteProxyTransaction('async', dialect, new SprintSession(tx, undefined, this.#settings), schema)),
    );
  }

  #outsideTransaction(): Database {
    if (this.#database !== undefined) return this.#database;
    throw new SprintError('MISUSE', 'A transaction is already open. Use tx.transaction to nest.');
  }
}
