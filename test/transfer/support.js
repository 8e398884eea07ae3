import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { importFile } from '#src/tools/transfer/import/import.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const folder = temporaryFolder();
let files = 0;

export function newPath(extension) {
  return join(folder, `${files++}.${extension}`);
}

export function fileOf(content, extension = 'txt') {
  const path = newPath(extension);
  writeFileSync(path, content);
  return path;
}

export function newJob(progress = () => {}) {
  const notes = [];
  return { timeoutMs: 120_000, notes, progress, note: (line) => notes.push(line) };
}

export async function openEmpty(t, shards = 1) {
  const db = await open(':memory:', { shards, timeoutMs: 120_000 });
  t.after(() => db.close());
  return db;
}

/** Gives the summary, with the notes. */
export async function importInto(db, path, options, job = newJob()) {
  return { ...(await importFile(async () => db, path, job, options)), notes: job.notes };
}

export async function rowsOf(db, sql) {
  return (await db.query(sql, undefined, { rowMode: 'array' })).rows;
}

export function sqliteFileOf(script) {
  const path = newPath('db');
  new Sqlite(path).unsafeMode(true).exec(`PRAGMA synchronous = OFF; ${script}`).close();
  return path;
}

/** All that a SQLite file holds, with rowids and types. */
export function everythingIn(path) {
  const sqlite = new Sqlite(path, { readonly: true }).defaultSafeIntegers();
  const all = (sql) => sqlite.prepare(sql).raw().all();
  const tables = all(
    "SELECT name, wr FROM pragma_table_list WHERE type IN ('table', 'shadow') AND name NOT LIKE 'sqlite%'",
  );
  const everything = {
    integrity: all('PRAGMA integrity_check'),
    header: all('SELECT * FROM pragma_user_version, pragma_application_id'),
    schema: all("SELECT type, name, sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite_stat%' ORDER BY name"),
    sequences: all("SELECT 1 FROM sqlite_schema WHERE name = 'sqlite_sequence'").map(() =>
      all('SELECT * FROM sqlite_sequence ORDER BY name'),
    ),
    rows: Object.fromEntries(
      tables.map(([name, bare]) => [
        name,
        all(`SELECT ${bare ? '' : '_rowid_, '}* FROM "${name.replaceAll('"', '""')}"`),
      ]),
    ),
  };
  sqlite.close();
  return everything;
}
