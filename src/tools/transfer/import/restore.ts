// Restores a backup's file, or a moment of a continuous backup's folder. The backup is checked before the database is
// opened, so that a bad one does not create a new folder.

import { statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { verifyBackup } from '../../../backup/backup-file.js';
import { checkFolder } from '../../../backup/continuous/check.js';
import { rebuild } from '../../../backup/continuous/rebuild.js';
import { type Period, timeText } from '../../../backup/continuous/segments.js';
import type { Job, Summary } from '../../../backup/job.js';
import { countRows } from '../../../backup/tables.js';
import type { Database } from '../../../client/database.js';
import { hasStatistics } from '../../../resource-manager/storage/schema/schema.js';
import { explainFullDisk } from '../../../runtime/full-disk.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { unfinishedLoadIn } from '../../../sql/catalog/unfinished-load.js';
import { catalogOf } from '../catalog.js';
import { contentsOf } from '../sqlite-file.js';
import { noteRecomputed } from './generated-columns.js';
import {
  type Opener,
  openForLoad,
  type SourceOptions,
  withRereadable,
  withSqlite,
  withTemporaryFolder,
} from './import.js';
import { discardUnfinished, load } from './load.js';
import { restoreTable, type TableOptions } from './one-table.js';

export interface RestoreOptions extends SourceOptions, Omit<TableOptions, 'table'> {
  /** The moment of a continuous backup. By default it is the latest. */
  readonly atMs?: number | undefined;
  readonly table?: string | undefined;
}

export interface Restored extends Summary {
  /** The moment of a continuous backup, in ISO 8601. */
  readonly at?: string;
}

export function restoreFile(open: Opener, source: string, job: Job, options: RestoreOptions = {}): Promise<Restored> {
  const { table } = options;
  return withBackup(source, options.atMs, job, (path, placements) =>
    withSqlite(path, async (sqlite) => {
      if (table !== undefined) {
        return restoreTable(() => openForLoad(open, job, options), sqlite, placements, job, { ...options, table });
      }
      const [contents, summary] = [contentsOf(sqlite, placements), countRows(sqlite)];
      if (unfinishedLoadIn(contents)) {
        throw new SprintError('MISUSE', 'An import or a restore was under way at that moment. Choose another.');
      }
      noteRecomputed(sqlite, contents.objects, job);
      const database = await open();
      if (options.discardUnfinished) await discardUnfinished(database, job);
      else await discardEarlierAttempt(database, job);
      await load(database, contents, job, { ...options, intoEmpty: true, analyzes: hasStatistics(sqlite) });
      return summary;
    }),
  );
}

/** Checks every checksum, and that the moment can be rebuilt. It opens no database. */
export async function checkBackup(
  source: string,
  job: Job,
  atMs?: number,
): Promise<Restored & { readonly periods?: readonly Period[] }> {
  const periods = isFolder(source) ? await checkFolder(source, job) : undefined;
  const summary = await withBackup(source, atMs, job, (path) => withSqlite(path, async (sqlite) => countRows(sqlite)));
  return { ...summary, ...(periods && { periods }) };
}

/** Calls `use` with a verified SQLite file of the whole database. */
async function withBackup(
  source: string,
  atMs: number | undefined,
  job: Job,
  use: (path: string, placements: Catalog['placements']) => Promise<Summary>,
): Promise<Restored> {
  if (isFolder(source)) {
    return withTemporaryFolder(async (work) => {
      const { path, catalog, timeMs } = await rebuild(source, atMs, work, job).catch((error: unknown) => {
        throw explainFullDisk(error, tmpdir()) ?? error;
      });
      return { ...(await use(path, catalog.placements)), at: timeText(timeMs) };
    });
  }
  return withRereadable(source, async (path) => {
    if (atMs !== undefined) {
      throw new SprintError(
        'MISUSE',
        `${source} holds one moment. --at is for a folder of "sprintdb backup --follow".`,
      );
    }
    job.progress('Checking the backup');
    return use(path, await verifyBackup(path));
  });
}

function isFolder(source: string): boolean {
  return source !== '-' && statSync(source, { throwIfNoEntry: false })?.isDirectory() === true;
}

/**
 * Drops an unfinished load if the database holds nothing else. That loses nothing, as no client could write to its
 * tables.
 */
async function discardEarlierAttempt(database: Database, job: Job): Promise<void> {
  const catalog = await catalogOf(database);
  const earlier = unfinishedLoadIn(catalog);
  if (earlier?.id === undefined || !catalog.objects.every(({ table }) => earlier.owns(table))) return;
  job.note('An earlier restore or import did not finish. Its tables are dropped first.');
  await discardUnfinished(database, job, earlier.id);
}
