// Reads the schema and the rows of a plain SQLite database, for an import or an export.

import { isUtf8 } from 'node:buffer';
import type { Database } from 'better-sqlite3';
import type { Job } from '../../backup/job.js';
import { holdsRows, storedColumns, userSchemaRows } from '../../backup/tables.js';
import { objectsOf, type SchemaRow, SEQUENCES } from '../../resource-manager/storage/schema/schema.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { fold, quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { bytesOf } from '../../sqlite/limits.js';
import { counted } from '../harness/figures.js';
import { type Batch, type Contents, isFull } from './contents.js';

export const HEADER_PRAGMAS = ['user_version', 'application_id'];

/** With `only`, the contents are that table, with its indexes, triggers and shadow tables. */
export function contentsOf(sqlite: Database, placements: Catalog['placements'], only?: string): Contents {
  const hasSequences = sqlite.prepare('SELECT 1 FROM sqlite_schema WHERE name = ?').get(SEQUENCES) !== undefined;
  const sequences = hasSequences
    ? sqlite.prepare<[], [string, ExactValue]>(`SELECT name, seq FROM ${SEQUENCES}`)
    : undefined;
  const isWanted = (table: string): boolean => only === undefined || fold(table) === fold(only);
  const rows = userSchemaRows(sqlite).filter(({ table, shadow }) =>
    isWanted(shadow ? table.replace(/_[^_]*$/, '') : table),
  );
  return {
    objects: objectsOf(rows),
    placements,
    header: HEADER_PRAGMAS.map((name) => [name, Number(sqlite.pragma(name, { simple: true }))]),
    sequences: (sequences?.raw().safeIntegers().all() ?? []).filter(([table]) => isWanted(String(table))),
    async *batches() {
      for (const row of rows) if (holdsRows(row)) yield* batchesOf(sqlite, row);
    },
  };
}

/** Reports rows that lack their parent. SQLite enforces foreign keys only on request, so a sound file can have some. */
export function noteOrphans(sqlite: Database, job: Job): void {
  const check = 'SELECT parent, count(*) FROM pragma_foreign_key_check(?) GROUP BY parent';
  for (const { name } of userSchemaRows(sqlite).filter(holdsRows)) {
    try {
      for (const [parent, count] of sqlite.prepare<[string], [string, number]>(check).raw().all(name)) {
        job.note(`${name} has ${counted(count, 'row')} whose parent in ${parent} is not in the file. They are kept.`);
      }
    } catch (error) {
      job.note(`The foreign keys of ${name} cannot be checked: ${(error as Error).message}`);
    }
  }
}

function* batchesOf(sqlite: Database, { name: table, shadow }: SchemaRow): Generator<Batch> {
  const columns = storedColumns(sqlite, table);
  const select = sqlite.prepare<[], ExactValue[]>(`SELECT ${columns.map(quoteName)} FROM ${quoteName(table)}`);
  let batch: Batch = { table, columns, rows: [], shadow: shadow ? 'first' : undefined };
  let bytes = 0;
  let checked = false;
  for (const row of select.raw().safeIntegers().iterate()) {
    if (!checked && row.some((value) => typeof value === 'string' && value.includes('\ufffd'))) {
      checkText(sqlite, table, columns);
      checked = true;
    }
    bytes += bytesOf(row);
    if (!isFull(batch.rows.push(row), bytes)) continue;
    yield batch;
    batch = { table, columns, rows: [], shadow: shadow ? 'more' : undefined };
    bytes = 0;
  }
  if (batch.rows.length > 0 || batch.shadow === 'first') yield batch;
}

/** Refuses text that is not UTF-8. SQLite stores any bytes as text, but reading them as a string would alter them. */
function checkText(sqlite: Database, table: string, columns: readonly string[]): void {
  if (sqlite.pragma('encoding', { simple: true }) !== 'UTF-8') return;
  for (const column of columns) {
    const name = quoteName(column);
    const texts = `SELECT CAST(${name} AS BLOB) FROM ${quoteName(table)} WHERE typeof(${name}) = 'text'`;
    for (const bytes of sqlite.prepare<[], Buffer>(texts).pluck().iterate()) {
      if (isUtf8(bytes)) continue;
      throw new SprintError(
        'MISUSE',
        `${table}.${column} holds text that is not UTF-8, which starts x'${bytes.toString('hex', 0, 24)}'. ` +
          'Convert it, or CAST it to a BLOB, in the file.',
      );
    }
  }
}
