// Import. This module recognizes the kind of file, and checks as much of it as it can before it opens the
// database, so that a bad file does not create a new folder.

import { createReadStream, createWriteStream, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import Sqlite from 'better-sqlite3';
import { isBackup, verifyBackup } from '../../../backup/backup-file.js';
import { type Job, located, type Summary } from '../../../backup/job.js';
import { countRows } from '../../../backup/tables.js';
import { withWorkFolder } from '../../../backup/work-folder.js';
import type { Database } from '../../../client/database.js';
import { bytesAt } from '../../../runtime/process/files.js';
import { isThrownBySqlite } from '../../../runtime/realm.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { catalogOf } from '../catalog.js';
import { contentsOf, noteOrphans } from '../sqlite-file.js';
import { importCsv } from './csv/import-csv.js';
import type { CsvOptions } from './csv/layout.js';
import { requotedSchema } from './double-quotes.js';
import { noteRecomputed } from './generated-columns.js';
import { discardUnfinished, type LoadOptions, load, refuseSecondLoad } from './load.js';
import { importScript } from './script.js';
import { TextFile } from './text-file.js';

export interface SourceOptions extends Pick<LoadOptions, 'instalmentBytes'> {
  readonly discardUnfinished?: boolean | undefined;
}

export interface ImportOptions extends SourceOptions, CsvOptions {
  /** The table for a CSV's rows. A text file is read as a CSV if this is given, and otherwise as a SQL script. */
  readonly table?: string | undefined;
  readonly encoding?: string | undefined;
}

/** Opens the database. Whoever supplies this function also closes the database. */
export type Opener = () => Promise<Database>;

const SQLITE_MAGIC = 'SQLite format 3\0';

export function importFile(open: Opener, source: string, job: Job, options: ImportOptions = {}): Promise<Summary> {
  return withRereadable(source, async (path) => {
    const { table } = options;
    if (bytesAt(path, 0, SQLITE_MAGIC.length).toString('latin1') === SQLITE_MAGIC) {
      if (table !== undefined) throw misuse(`${source} is a SQLite file, which is imported whole. Leave --table out.`);
      return importSqlite(open, path, job, options);
    }
    if (table === undefined && /^\.[ct]sv$/i.test(extname(source))) {
      throw misuse(`Name the table that ${source} is for, with --table.`);
    }
    if (table === undefined && /^\.(db|sqlite)3?$/i.test(extname(source))) {
      throw misuse(`${source} is not a SQLite file, or is encrypted or damaged: it lacks SQLite's header.`);
    }
    const file = new TextFile(path, options.encoding);
    const { database, catalog } = await openForLoad(open, job, options);
    if (table === undefined) return importScript(database, catalog, file, job, options);
    return withTemporaryFolder((folder) => importCsv(database, catalog, { file, table, folder }, job, options));
  });
}

async function importSqlite(open: Opener, path: string, job: Job, options: ImportOptions): Promise<Summary> {
  job.progress('Checking the file');
  if (isBackup(path)) {
    await verifyBackup(path);
    job.note('This is a backup. Its placements are left out; sprintdb restore keeps them.');
  }
  return withSqlite(path, async (sqlite) => {
    const summary = countRows(sqlite);
    const verdict = sqlite.pragma('quick_check(1)', { simple: true });
    if (verdict !== 'ok') throw new SprintError('SQLITE_CORRUPT', `${path} is damaged: ${verdict}`);
    noteOrphans(sqlite, job);
    const contents = contentsOf(sqlite, []);
    const objects = requotedSchema(contents.objects, job);
    noteRecomputed(sqlite, objects, job);
    const { database } = await openForLoad(open, job, options);
    await load(database, { ...contents, objects }, job, options);
    return summary;
  });
}

/** All reads share one transaction, so they see a consistent state even if another program is writing to the file. */
export async function withSqlite(path: string, use: (sqlite: Sqlite.Database) => Promise<Summary>): Promise<Summary> {
  let sqlite: Sqlite.Database | undefined;
  try {
    sqlite = new Sqlite(path, { readonly: true, fileMustExist: true }).unsafeMode(true);
    sqlite.exec('BEGIN');
    return await use(sqlite);
  } catch (error) {
    throw isThrownBySqlite(error) ? located(`${path} cannot be read`, error) : error;
  } finally {
    sqlite?.close();
  }
}

export async function openForLoad(
  open: Opener,
  job: Job,
  options: SourceOptions,
): Promise<{ database: Database; catalog: Catalog }> {
  const database = await open();
  if (options.discardUnfinished) await discardUnfinished(database, job);
  const catalog = await catalogOf(database);
  refuseSecondLoad(catalog);
  return { database, catalog };
}

/**
 * Calls `use` with a file that can be read more than once. A pipe, or "-" for standard input, is first copied to one.
 */
export async function withRereadable(source: string, use: (path: string) => Promise<Summary>): Promise<Summary> {
  const useUnlessEmpty = (path: string): Promise<Summary> => {
    if (statSync(path).size === 0) throw misuse(`${source === '-' ? 'The input' : source} is empty.`);
    return use(path);
  };
  if (source !== '-') {
    const stats = statSync(source, { throwIfNoEntry: false });
    if (stats === undefined) throw misuse(`There is no file ${source}.`);
    if (stats.isFile()) return useUnlessEmpty(source);
    if (!stats.isFIFO()) throw misuse(`${source} is not a file.`);
  }
  return withTemporaryFolder(async (folder) => {
    const path = join(folder, 'input');
    await pipeline(source === '-' ? process.stdin : createReadStream(source), createWriteStream(path));
    return useUnlessEmpty(path);
  });
}

export function withTemporaryFolder<Result>(use: (folder: string) => Promise<Result>): Promise<Result> {
  return withWorkFolder(tmpdir(), 'sprintdb-import', use);
}

function misuse(message: string): SprintError {
  return new SprintError('MISUSE', message);
}
