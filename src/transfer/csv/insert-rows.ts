// Adds rows to a table that exists, by INSERT in one transaction, so its defaults, triggers and foreign keys apply.

import type { Database } from '../../client/database.js';
import type { Transaction } from '../../client/transaction.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { fold, quoteName } from '../../sql/names.js';
import { Schema } from '../../sql/schema.js';
import type { Value } from '../../sql/values.js';
import { isSqliteError, placeholders } from '../../transaction-manager/routing/plan.js';
import { counted, type Job, located } from '../job.js';

/** A power of two. A long statement takes long to plan, so few lengths are used: these, and their halves. */
const MAX_STATEMENT_ROWS = 256;

export interface NumberedRows {
  readonly rows: Value[][];
  readonly lines: number[];
}

interface Rows {
  readonly table: string;
  readonly columns: readonly string[];
  batches(): AsyncIterable<NumberedRows>;
}

/** Gives the number of rows in the file. */
export function insertRows(database: Database, catalog: Catalog, source: Rows, job: Job): Promise<number> {
  const { table, columns } = source;
  const refersToItself = new Schema(catalog)
    .table(table)
    ?.foreignKeys.some(({ parent }) => fold(parent) === fold(table));
  const mostRows = Math.min(MAX_STATEMENT_ROWS, MAX_PARAMETERS / columns.length);
  const head = `INSERT INTO ${quoteName(table)} (${columns.map(quoteName)}) VALUES `;
  const texts = new Map<number, string>();
  const insert = (tx: Transaction, rows: Value[][]): Promise<unknown> => {
    const text = texts.get(rows.length) ?? head + Array(rows.length).fill(`(${placeholders(columns.length)})`);
    texts.set(rows.length, text);
    return tx.query(text, ([] as Value[]).concat(...rows));
  };

  async function insertBatch(tx: Transaction, { rows, lines }: NumberedRows): Promise<void> {
    await tx.query('SAVEPOINT batch');
    try {
      for (let start = 0, size = 0; start < rows.length; start += size) {
        size = 2 ** Math.floor(Math.log2(Math.min(mostRows, rows.length - start)));
        await insert(tx, rows.slice(start, start + size));
      }
    } catch (error) {
      const somewhere = located(`Lines ${lines[0]} to ${lines.at(-1)}`, error);
      if (!isSqliteError(error)) throw somewhere;
      // One at a time, the rows show which of them it was.
      await tx.query('ROLLBACK TO batch').catch(() => Promise.reject(somewhere));
      for (const [at, row] of rows.entries()) {
        await insert(tx, [row]).catch((cause) => Promise.reject(located(`Line ${lines[at]}`, cause)));
      }
      throw somewhere;
    }
    await tx.query('RELEASE batch');
  }

  return database
    .transaction(
      async (tx) => {
        // A row may refer to a later one.
        if (refersToItself) await tx.query('PRAGMA defer_foreign_keys = ON');
        let count = 0;
        for await (const batch of source.batches()) {
          await insertBatch(tx, batch);
          count += batch.rows.length;
          job.progress(`Loading ${table}: ${counted(count, 'row')} so far`);
        }
        return count;
      },
      { timeoutMs: job.timeoutMs },
    )
    .catch((error) => {
      const atCommit = error instanceof SprintError && error.code === 'SQLITE_CONSTRAINT_FOREIGNKEY' && !error.cause;
      throw atCommit ? located('A row refers to one that neither the file nor the database has', error) : error;
    });
}
