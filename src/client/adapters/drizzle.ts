// `sprintdb/drizzle`: runs Drizzle's asynchronous SQLite interface, and its migrations, on a Database.

import {
  createTableRelationsHelpers,
  DefaultLogger,
  type DrizzleConfig,
  extractTablesRelationalConfig,
} from 'drizzle-orm';
import type { BatchItem, BatchResponse } from 'drizzle-orm/batch';
import { type MigrationConfig, readMigrationFiles } from 'drizzle-orm/migrator';
import { type BaseSQLiteDatabase, SQLiteAsyncDialect } from 'drizzle-orm/sqlite-core';
import { SqliteRemoteDatabase } from 'drizzle-orm/sqlite-proxy';
import { SprintError } from '../../runtime/sprint-error.js';
import { quoteName } from '../../sql/names.js';
import { controlOf } from '../../sql/syntax/control.js';
import { splitScript } from '../../sql/syntax/script.js';
import { leadingWords } from '../../sql/syntax/tokens.js';
import type { Database } from '../database.js';
import type { TimeoutOptions } from '../options.js';
import type { QueryResult } from '../query.js';
import type { Transaction } from '../transaction.js';
import { SprintSession } from './drizzle-session.js';

export type SprintDrizzle<Schema extends Record<string, unknown> = Record<string, never>> = BaseSQLiteDatabase<
  'async',
  QueryResult,
  Schema
> & {
  readonly $client: Database;
  batch<Item extends BatchItem<'sqlite'>, Batch extends Readonly<[Item, ...Item[]]>>(
    batch: Batch,
  ): Promise<BatchResponse<Batch>>;
};

/** Wraps a Database for Drizzle. As with `db.transaction`, a transaction's callback runs again after a conflict. */
export function drizzle<Schema extends Record<string, unknown> = Record<string, never>>(
  database: Database,
  options: Pick<DrizzleConfig<Schema>, 'schema' | 'logger' | 'casing'> = {},
): SprintDrizzle<Schema> {
  const dialect = new SQLiteAsyncDialect({ casing: options.casing });
  const logger = options.logger === true ? new DefaultLogger() : options.logger || undefined;
  const fullSchema = options.schema;
  const relations = fullSchema && extractTablesRelationalConfig(fullSchema, createTableRelationsHelpers);
  const schema = relations && { fullSchema, schema: relations.tables, tableNamesMap: relations.tableNamesMap };
  const session = new SprintSession(database, database, { dialect, schema, options: { logger } });
  const orm = new SqliteRemoteDatabase('async', dialect, session, schema as never);
  return Object.assign(orm, { $client: database }) as unknown as SprintDrizzle<Schema>;
}

/**
 * Applies the migrations that drizzle-kit wrote, and records them as Drizzle's other drivers do. Each migration is one
 * transaction. If it drops a table or turns foreign keys off, it runs with foreign keys off throughout, and they are
 * checked at its end.
 */
export async function migrate(
  orm: { readonly $client: Database },
  config: MigrationConfig & TimeoutOptions,
): Promise<void> {
  const { $client: database } = orm;
  const table = quoteName(config.migrationsTable ?? '__drizzle_migrations');
  await database.query(
    `CREATE TABLE IF NOT EXISTS ${table} (id SERIAL PRIMARY KEY, hash text NOT NULL, created_at numeric)`,
  );
  const latest = `SELECT max(created_at) AS createdAt FROM ${table}`;
  for (const { sql, hash, folderMillis } of readMigrationFiles(config)) {
    const statements = sql.flatMap((text) => splitScript(text));
    await database.transaction(
      async (tx) => {
        // This is read inside the transaction, so that two processes which start together apply the migration only
        // once.
        const { rows } = await tx.query<{ createdAt: number | null }>(latest);
        if ((rows[0]?.createdAt ?? -1) >= folderMillis) return;
        await apply(tx, statements);
        await tx.query(`INSERT INTO ${table} (hash, created_at) VALUES (?, ?)`, [hash, folderMillis]);
      },
      { timeoutMs: config.timeoutMs },
    );
  }
}

/**
 * drizzle-kit turns foreign keys off only around the first table that it rebuilds. If its pragmas were obeyed, every
 * later DROP TABLE would cascade, and delete the rows that refer to the table.
 */
async function apply(tx: Transaction, statements: readonly string[]): Promise<void> {
  const unchecked = statements.some(needsForeignKeysOff);
  if (unchecked) await tx.query('PRAGMA foreign_keys = OFF');
  for (const statement of statements) {
    if (!unchecked || controlOf(statement)?.verb !== 'foreignKeys') await tx.query(statement);
  }
  if (unchecked) await checkForeignKeys(tx);
}

function needsForeignKeysOff(statement: string): boolean {
  const control = controlOf(statement);
  if (control?.verb === 'foreignKeys') return control.enabled === false;
  return leadingWords(statement, 2).join(' ') === 'DROP TABLE';
}

async function checkForeignKeys(tx: Transaction): Promise<void> {
  const [broken] = (await tx.query<{ table: string; parent: string }>('PRAGMA foreign_key_check')).rows;
  if (broken === undefined) return;
  const message =
    `The migration leaves rows of ${broken.table} without their row in ${broken.parent}, so it was rolled back. ` +
    'It runs with foreign keys off, so it must delete or mend such rows itself.';
  throw new SprintError('SQLITE_CONSTRAINT_FOREIGNKEY', message);
}
