// Export, and the command line's backup. The shards' files are fetched as of one cut, and merged into one.

import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { sealBackup } from '../../../backup/backup-file.js';
import type { Job } from '../../../backup/job.js';
import { type Merged, merge } from '../../../backup/merge.js';
import { fetchShards } from '../../../backup/shard-files.js';
import { type FileMaker, type FileSummary, refuse, writeTarget } from '../../../backup/target-file.js';
import { withWorkFolder } from '../../../backup/work-folder.js';
import { Database } from '../../../client/database.js';
import { explainFullDisk } from '../../../runtime/full-disk.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { fold } from '../../../sql/names.js';
import { catalogOf } from '../catalog.js';
import { writeCsv, writeScript } from './text-export.js';

export interface ExportOptions {
  /** Makes the file a backup, by adding the placements and a checksum. */
  readonly backup?: boolean;
  readonly overwrite?: boolean;
  /** The table or view that a CSV holds. */
  readonly table?: string | undefined;
  /** Leaves a CSV's text as it is, where a spreadsheet could take it for a formula. */
  readonly raw?: boolean | undefined;
}

type ExportFormat =
  { readonly type: 'backup' | 'sqlite' | 'script' } | { readonly type: 'csv'; readonly table: string };

/** These extensions promise a format that an export cannot write. */
const UNSUPPORTED_EXTENSION = /^\.(tsv|json|jsonl|ndjson|xml|xlsx?|ods|parquet|gz|zip|zst|xz|bz2)$/;

/** `path` is "-" for standard output. */
export async function exportFile(
  database: Database,
  path: string,
  job: Job,
  options: ExportOptions = {},
): Promise<FileSummary> {
  const { overwrite = false, raw = false } = options;
  const format = await formatOf(database, path, options, job);
  const make: FileMaker = async (folder) => {
    const whole = await fetchWhole(database, folder, job);
    const text = join(folder, 'text');
    if (format.type === 'csv') {
      return { path: text, summary: { tables: 1, rows: await writeCsv(whole.path, text, format.table, raw) } };
    }
    if (format.type === 'backup') await sealBackup(whole.path, whole.catalog.placements);
    if (format.type === 'script') await writeScript(whole.path, text);
    return format.type === 'script' ? { ...whole, path: text } : whole;
  };
  if (path !== '-') return writeTarget(path, overwrite, make);
  return withWorkFolder(tmpdir(), '.sprintdb.part', async (folder) => {
    const made = await make(folder);
    await print(made.path);
    return { ...made.summary, bytes: fs.statSync(made.path).size };
  }).catch((error: unknown) => {
    throw explainFullDisk(error, tmpdir()) ?? error;
  });
}

/** Makes one SQLite file of the whole database in `folder`. */
export async function fetchWhole(database: Database, folder: string, job: Job): Promise<Merged> {
  return merge(await fetchShards(Database.sourceOf(database), folder, job), job);
}

async function formatOf(database: Database, path: string, options: ExportOptions, job: Job): Promise<ExportFormat> {
  const extension = extname(path).toLowerCase();
  if (options.backup) {
    if (['.csv', '.sql'].includes(extension) || UNSUPPORTED_EXTENSION.test(extension)) {
      job.note(
        `A backup is a binary SQLite file, though its name ends in ${extension}. For text, use sprintdb export.`,
      );
    }
    return { type: 'backup' };
  }
  if (UNSUPPORTED_EXTENSION.test(extension)) {
    refuse(
      `An export cannot be a ${extension} file. Name a .db file for SQLite, a .sql script or a .csv of one table.`,
    );
  }
  if (extension === '.csv' || (path === '-' && options.table !== undefined)) {
    return { type: 'csv', table: csvTable(await catalogOf(database), options.table) };
  }
  if (options.table !== undefined || options.raw) refuse('--table and --raw are for a file whose name ends in .csv.');
  return { type: extension === '.sql' ? 'script' : 'sqlite' };
}

function csvTable({ objects }: Catalog, wanted: string | undefined): string {
  const matches = objects.filter(({ type, name }) =>
    wanted === undefined ? type === 'table' : ['table', 'view'].includes(type) && fold(name) === fold(wanted),
  );
  const [only, second] = matches;
  if (only !== undefined && second === undefined) return only.name;
  if (wanted !== undefined) throw new SprintError('SQLITE_ERROR', `no such table: ${wanted}`);
  return refuse(`A CSV holds one table, and the database has ${matches.length}. Name one with --table.`);
}

async function print(file: string): Promise<void> {
  try {
    await pipeline(fs.createReadStream(file), process.stdout, { end: false });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EPIPE') throw error;
    refuse('The reader of standard output left before the end, so its copy is not whole.');
  }
}
