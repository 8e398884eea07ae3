// Export and backup. A snapshot of each shard is fetched and merged into one file, which is renamed to the target only
// when it is complete and synced.

import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, extname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import Sqlite from 'better-sqlite3';
import type { Database } from '../../../client/database.js';
import { LABEL } from '../../../resource-manager/storage/checkpoint-file.js';
import { hasStatistics } from '../../../resource-manager/storage/schema/schema.js';
import { explainFullDisk } from '../../../runtime/full-disk.js';
import { invariant } from '../../../runtime/invariant.js';
import { syncFolder } from '../../../runtime/process/files.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { yieldTurn } from '../../../runtime/timers.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { fold, quoteName } from '../../../sql/names.js';
import { sealBackup } from '../backup-file.js';
import { catalogOf } from '../catalog.js';
import type { Job, Summary } from '../job.js';
import { countRows, storedColumns } from '../sqlite-file.js';
import { withWorkFolder } from '../work-folder.js';
import { fetchSnapshot } from './snapshot.js';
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
): Promise<Summary & { bytes: number }> {
  const { overwrite = false, raw = false } = options;
  const piped = path === '-';
  if (!piped) checkTarget(path, overwrite);
  const format = await formatOf(database, path, options, job);
  // The work folder lies beside the target, because a file cannot be renamed to another disk.
  const [parent, name] = piped ? [tmpdir(), 'sprintdb'] : [dirname(path), basename(path).slice(0, 100)];
  return withWorkFolder(parent, `.${name}.part`, async (folder) => {
    let { whole, catalog, summary } = await fetchWhole(database, folder, job);
    const file = format.type === 'script' || format.type === 'csv' ? join(folder, 'text') : whole;
    if (format.type === 'backup') await sealBackup(whole, catalog.placements);
    if (format.type === 'script') await writeScript(whole, file);
    if (format.type === 'csv') summary = { tables: 1, rows: await writeCsv(whole, file, format.table, raw) };
    const bytes = fs.statSync(file).size;
    if (piped) await print(file);
    else publish(file, path, overwrite);
    return { ...summary, bytes };
  }).catch((error: unknown) => {
    throw explainFullDisk(error, piped ? parent : path) ?? error;
  });
}

/** Makes one SQLite file of the whole database in `folder`. `whole` is its path. */
export async function fetchWhole(
  database: Database,
  folder: string,
  job: Job,
): Promise<{ whole: string; catalog: Catalog; summary: Summary }> {
  const { catalog, paths } = await fetchSnapshot(database, folder, job);
  const [whole, ...others] = paths;
  invariant(whole !== undefined, 'a database has a shard');
  return { whole, catalog, summary: await merge(whole, others, catalog, job) };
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

function publish(file: string, path: string, overwrite: boolean): void {
  const descriptor = fs.openSync(file, 'r+');
  fs.fsyncSync(descriptor);
  fs.closeSync(descriptor);
  checkTarget(path, overwrite);
  fs.renameSync(file, path);
  syncFolder(dirname(path));
}

function refuse(cause: string): never {
  throw new SprintError('MISUSE', cause);
}

function checkTarget(path: string, overwrite: boolean): void {
  if (!fs.statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) {
    refuse(`There is no folder ${dirname(path)} to write ${basename(path)} in.`);
  }
  const present = fs.lstatSync(path, { throwIfNoEntry: false });
  if (present && !present.isFile()) refuse(`${path} is not an ordinary file. Name a new file.`);
  if (present && !overwrite) refuse(`${path} already exists. Choose another name, or add --force to replace it.`);
  // SQLite would apply a leftover journal to the new file, and so corrupt it.
  const journal = [`${path}-wal`, `${path}-journal`].find((name) => fs.existsSync(name));
  if (journal) refuse(`${journal} shows that ${path} is in use, or was not closed. Choose another name.`);
}

/** Adds the other shards' partitioned rows to shard 0's file, which already has the schema and all other rows. */
async function merge(path: string, others: string[], catalog: Catalog, job: Job): Promise<Summary> {
  const sqlite = new Sqlite(path).unsafeMode(true);
  try {
    sqlite.exec(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -64000;
      PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; PRAGMA secure_delete = ON`);
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned').map(([name]) => name);
    const triggers = sqlite.prepare("SELECT rowid, * FROM sqlite_schema WHERE type = 'trigger'").raw().all();
    sqlite.exec(`DROP TABLE ${LABEL}; PRAGMA writable_schema = ON;
      DELETE FROM sqlite_schema WHERE type = 'trigger'; PRAGMA writable_schema = RESET`);
    // An import files the entries of global indexes anew.
    for (const { name } of catalog.globalIndexes ?? []) sqlite.exec(`DROP TABLE ${name}`);
    for (const [index, other] of others.entries()) {
      sqlite.prepare('ATTACH ? AS other').run(other);
      for (const table of partitioned) {
        job.progress(`Merging shard ${index + 2} of ${others.length + 1}: ${table}`);
        addRows(sqlite, table);
        await yieldTurn();
      }
      sqlite.exec('DETACH other');
      fs.rmSync(other);
    }
    // The statistics were those of shard 0's rows alone.
    if (hasStatistics(sqlite)) sqlite.exec('ANALYZE');
    // The triggers were removed so that the merge would not fire them. Their old rowids keep the order in which they
    // fire.
    sqlite.exec('PRAGMA writable_schema = ON');
    const putBack = sqlite.prepare(
      'INSERT INTO sqlite_schema (rowid, type, name, tbl_name, rootpage, sql) VALUES (?, ?, ?, ?, ?, ?)',
    );
    for (const trigger of triggers) putBack.run(trigger);
    return countRows(sqlite);
  } finally {
    sqlite.close();
  }
}

function addRows(sqlite: Sqlite.Database, table: string): void {
  const name = quoteName(table);
  const columns = storedColumns(sqlite, table).map(quoteName);
  sqlite.exec(`INSERT OR ABORT INTO main.${name} (${columns}) SELECT ${columns} FROM other.${name}`);
  if (sqlite.prepare("SELECT 1 FROM other.sqlite_schema WHERE name = 'sqlite_sequence'").get() === undefined) return;
  // The sequence is merged too, because the highest id may belong to a row that has been deleted.
  const highest = sqlite.prepare(`SELECT max(seq) FROM
    (SELECT name, seq FROM main.sqlite_sequence UNION ALL SELECT name, seq FROM other.sqlite_sequence) WHERE name = ?`);
  const seq = highest.pluck().safeIntegers().get(table);
  if (seq === null) return;
  const { changes } = sqlite.prepare('UPDATE main.sqlite_sequence SET seq = ? WHERE name = ?').run(seq, table);
  if (changes === 0) sqlite.prepare('INSERT INTO main.sqlite_sequence (name, seq) VALUES (?, ?)').run(table, seq);
}
