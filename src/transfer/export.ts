// Export and backup: the shards' files become one, which takes its name only when it is whole and on disk.

import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import type { Database } from '../client/database.js';
import { LABEL, readLabel } from '../resource-manager/sqlite/checkpoint-file.js';
import { invariant } from '../runtime/invariant.js';
import { syncFolder } from '../runtime/process/files.js';
import { SprintError } from '../runtime/sprint-error.js';
import { yieldTurn } from '../runtime/timers.js';
import type { Catalog } from '../sql/catalog.js';
import { quoteName } from '../sql/names.js';
import { sealBackup } from './backup-file.js';
import type { Job, Summary } from './job.js';
import { fetchSnapshot } from './snapshot.js';
import { countRows, storedColumns } from './sqlite-file.js';
import { withWorkFolder } from './work-folder.js';

export interface ExportOptions {
  /** Adds the placements and a checksum. */
  readonly backup?: boolean;
  readonly overwrite?: boolean;
}

export async function exportFile(
  database: Database,
  path: string,
  job: Job,
  { backup = false, overwrite = false }: ExportOptions = {},
): Promise<Summary & { bytes: number }> {
  checkTarget(path, overwrite);
  // Beside the target, since a file cannot be renamed to another disk.
  return withWorkFolder(dirname(path), `.${basename(path).slice(0, 100)}.part`, async (folder) => {
    const [whole, ...others] = await fetchSnapshot(database, folder, job);
    invariant(whole !== undefined, 'a database has a shard');
    const { catalog, summary } = await merge(whole, others, job);
    if (backup) await sealBackup(whole, catalog.placements);
    const descriptor = fs.openSync(whole, 'r+');
    fs.fsyncSync(descriptor);
    fs.closeSync(descriptor);
    checkTarget(path, overwrite);
    fs.renameSync(whole, path);
    syncFolder(dirname(path));
    return { ...summary, bytes: fs.statSync(path).size };
  });
}

function checkTarget(path: string, overwrite: boolean): void {
  const refuse = (cause: string): never => {
    throw new SprintError('MISUSE', cause);
  };
  if (!fs.statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) {
    refuse(`There is no folder ${dirname(path)} to write ${basename(path)} in.`);
  }
  const present = fs.lstatSync(path, { throwIfNoEntry: false });
  if (present && !present.isFile()) refuse(`${path} is not an ordinary file. Name a new file.`);
  if (present && !overwrite) refuse(`${path} already exists. Choose another name, or add --force to replace it.`);
  // SQLite would play it into the new file.
  const journal = [`${path}-wal`, `${path}-journal`].find((name) => fs.existsSync(name));
  if (journal) refuse(`${journal} shows that ${path} is in use, or was not closed. Choose another name.`);
}

/** Shard 0's file has the schema and all but the other shards' partitioned rows. It is completed in place. */
async function merge(path: string, others: string[], job: Job): Promise<{ catalog: Catalog; summary: Summary }> {
  const sqlite = new Sqlite(path).unsafeMode(true);
  try {
    sqlite.exec(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -64000;
      PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; PRAGMA secure_delete = ON`);
    const catalog = readLabel(sqlite, 'main', { shard: 0, shards: others.length + 1 })?.catalog;
    invariant(catalog !== undefined, 'a snapshot holds at least its marker');
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned').map(([name]) => name);
    const triggers = sqlite.prepare("SELECT rowid, * FROM sqlite_schema WHERE type = 'trigger'").raw().all();
    sqlite.exec(`DROP TABLE ${LABEL}; PRAGMA writable_schema = ON;
      DELETE FROM sqlite_schema WHERE type = 'trigger'; PRAGMA writable_schema = RESET`);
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
    // Under their old rowids, which decide the order in which they fire.
    sqlite.exec('PRAGMA writable_schema = ON');
    const putBack = sqlite.prepare(
      'INSERT INTO sqlite_schema (rowid, type, name, tbl_name, rootpage, sql) VALUES (?, ?, ?, ?, ?, ?)',
    );
    for (const trigger of triggers) putBack.run(trigger);
    return { catalog, summary: countRows(sqlite) };
  } finally {
    sqlite.close();
  }
}

function addRows(sqlite: Sqlite.Database, table: string): void {
  const name = quoteName(table);
  const columns = storedColumns(sqlite, table).map(quoteName);
  sqlite.exec(`INSERT OR ABORT INTO main.${name} (${columns}) SELECT ${columns} FROM other.${name}`);
  if (sqlite.prepare("SELECT 1 FROM other.sqlite_schema WHERE name = 'sqlite_sequence'").get() === undefined) return;
  // The highest id may be that of a row which is gone.
  const highest = sqlite.prepare(`SELECT max(seq) FROM
    (SELECT name, seq FROM main.sqlite_sequence UNION ALL SELECT name, seq FROM other.sqlite_sequence) WHERE name = ?`);
  const seq = highest.pluck().safeIntegers().get(table);
  if (seq === null) return;
  const { changes } = sqlite.prepare('UPDATE main.sqlite_sequence SET seq = ? WHERE name = ?').run(seq, table);
  if (changes === 0) sqlite.prepare('INSERT INTO main.sqlite_sequence (name, seq) VALUES (?, ?)').run(table, seq);
}
