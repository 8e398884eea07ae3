// Adds rows to an existing table. It uses INSERT statements, in one transaction, so the table's defaults, triggers and
// foreign keys apply.

import { type Job, located } from '../../../../backup/job.js';
import type { Database } from '../../../../client/database.js';
import type { Transaction } from '../../../../client/transaction.js';
import { isSqliteError, placeholders } from '../../../../query/plan.js';
import { SprintError } from '../../../../runtime/sprint-error.js';
import { yieldTurn } from '../../../../runtime/timers.js';
import type { Catalog } from '../../../../sql/catalog/catalog.js';
import { Schema } from '../../../../sql/catalog/schema.js';
import { MAX_PARAMETERS } from '../../../../sql/limits.js';
import { fold, quoteName } from '../../../../sql/names.js';
import type { Value } from '../../../../sql/values.js';
import { counted } from '../../../harness/figures.js';

/**
 * A long statement takes long to plan, so each has a power of two of rows, up to this many, and few plans are needed.
 */
const MAX_STATEMENT_ROWS = 256;

export interface NumberedRows {
  readonly rows: Value[][];
  readonly lines: number[];
}

interface RowSource {
  readonly table: string;
  readonly columns: readonly string[];
  batches(): AsyncIterable<NumberedRows>;
}

/** Returns the number of rows that the table stored. */
export async function insertRows(database: Database, catalog: Catalog, source: RowSource, job: Job): Promise<number> {
  const { table, columns } = source;
  const schema = new Schema(catalog);
  // A view's rows are inserted by its triggers, and SQLite does not count those as changes.
  const isView = schema.view(table) !== undefined;
  const foreignKeys = schema.table(table)?.foreignKeys ?? [];
  // In a table that refers to itself, a row may come before its parent.
  const defers = foreignKeys.some(({ parent, deferred }) => deferred || fold(parent) === fold(table));
  const mostRows = Math.min(MAX_STATEMENT_ROWS, MAX_PARAMETERS / columns.length);
  const head = `INSERT INTO ${quoteName(table)} (${columns.map(quoteName)}) VALUES `;
  const texts = new Map<number, string>();
  const insert = async (tx: Transaction, rows: Value[][]): Promise<number> => {
    const text = texts.get(rows.length) ?? head + Array(rows.length).fill(`(${placeholders(columns.length)})`);
    texts.set(rows.length, text);
    const { changes } = await tx.query(text, ([] as Value[]).concat(...rows));
    return isView ? rows.length : changes;
  };

  async function insertBatch(tx: Transaction, { rows, lines }: NumberedRows): Promise<number> {
    let stored = 0;
    await tx.query('SAVEPOINT batch');
    try {
      for (let start = 0, size = 0; start < rows.length; start += size) {
        size = 2 ** Math.floor(Math.log2(Math.min(mostRows, rows.length - start)));
        stored += await insert(tx, rows.slice(start, start + size));
      }
    } catch (error) {
      const somewhere = located(`Lines ${lines[0]} to ${lines.at(-1)}`, error);
      if (!isSqliteError(error)) throw somewhere;
      // Insert the rows again one at a time, to find the line that fails.
      await tx.query('ROLLBACK TO batch').catch(() => Promise.reject(somewhere));
      for (const [at, row] of rows.entries()) {
        await insert(tx, [row]).catch((cause) => Promise.reject(located(`Line ${lines[at]}`, cause)));
      }
      throw somewhere;
    }
    await tx.query('RELEASE batch');
    return stored;
  }

  const total = await database.transaction(
    async (tx) => {
      if (defers) await tx.query('PRAGMA defer_foreign_keys = ON');
      const count = { read: 0, stored: 0 };
      for await (const batch of source.batches()) {
        count.stored += await insertBatch(tx, batch);
        count.read += batch.rows.length;
        job.progress(`Loading ${table}: ${counted(count.read, 'row')} so far`);
        await yieldTurn();
      }
      if (defers) await findOrphan(tx, source);
      return count;
    },
    { timeoutMs: job.timeoutMs },
  );
  const ignored = total.read - total.stored;
  if (ignored > 0)
    job.note(`Left out: ${counted(ignored, 'row')} that the table ignored, by ON CONFLICT or a trigger.`);
  return total.stored;
}

/**
 * Throws if a row of the file breaks a deferred foreign key. The commit would fail too, but could not name the line.
 */
async function findOrphan(tx: Transaction, { table, columns, batches }: RowSource): Promise<void> {
  const name = quoteName(table);
  const orphan = (await tx.query(`PRAGMA foreign_key_check(${name})`)).rows.at(-1);
  if (orphan === undefined || orphan.rowid === null) return;
  const parts = (await tx.query(`PRAGMA foreign_key_list(${name})`)).rows.filter(({ id }) => id === orphan.fkid);
  const key = parts.map(({ from }) => String(from));
  const select = `SELECT ${key.map(quoteName)} FROM ${name} WHERE _rowid_ = ?`;
  const wanted = (await tx.query(select, [orphan.rowid ?? null], { rowMode: 'array' })).rows[0]?.join(', ');
  const positions = key.map((part) => columns.findIndex((column) => fold(column) === fold(part)));
  for await (const { rows, lines } of batches()) {
    const at = rows.findIndex((row) => positions.map((position) => row[position]).join(', ') === wanted);
    if (at < 0) continue;
    const cause = `FOREIGN KEY constraint failed: ${orphan.parent} has no row for ${key.join(', ')} = ${wanted}`;
    throw new SprintError('SQLITE_CONSTRAINT_FOREIGNKEY', `Line ${lines[at]}: ${cause}`);
  }
}
