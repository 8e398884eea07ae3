// Merges the shards' files, all of one moment, into one plain SQLite file.

import { rmSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import { LABEL } from '../resource-manager/storage/checkpoint-file.js';
import { hasStatistics, isHidden, readSchemaRows } from '../resource-manager/storage/schema/schema.js';
import { invariant } from '../runtime/invariant.js';
import { Offloader } from '../runtime/process/offloader.js';
import { RealClock } from '../runtime/process/real-clock.js';
import { WorkQueue } from '../runtime/process/work-queue.js';
import { isError } from '../runtime/realm.js';
import { yieldTurn } from '../runtime/timers.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { quoteName } from '../sql/names.js';
import type { Job, Summary } from './job.js';
import { countRows, storedColumns } from './tables.js';

export interface ShardSet {
  readonly catalog: Catalog;
  /** One file for each of the catalog's shards, in their order. */
  readonly paths: readonly string[];
}

export interface Merged {
  readonly path: string;
  readonly catalog: Catalog;
  readonly summary: Summary;
}

export function catalogInFile(path: string): Catalog {
  const sqlite = new Sqlite(path, { readonly: true });
  try {
    return JSON.parse(String(sqlite.prepare(`SELECT catalog FROM ${LABEL}`).pluck().get()));
  } finally {
    sqlite.close();
  }
}

export async function merge(shards: ShardSet, job: Job): Promise<Merged> {
  const steps = mergeInSteps(shards);
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    job.progress(step.value);
    await yieldTurn();
  }
}

/** One step can take seconds, and an application's thread may be serving the database meanwhile. */
export async function mergeOnAnotherThread(shards: ShardSet): Promise<Merged> {
  const offloader = new Offloader(new RealClock(new WorkQueue()));
  const task = { module: import.meta.url, name: 'mergeAtOnce', run: mergeAtOnce };
  const [result] = await Promise.all([
    new Promise<Merged | Error>((resolve) => offloader.run(task, shards, resolve)),
    offloader.close(),
  ]);
  if (isError(result)) throw result;
  return result;
}

export function mergeAtOnce(shards: ShardSet): Merged {
  const steps = mergeInSteps(shards);
  for (let step = steps.next(); ; step = steps.next()) if (step.done) return step.value;
}

/**
 * Adds the other shards' partitioned rows to shard 0's file, which already has the schema and all other rows. Yields a
 * line of progress before each step.
 */
function* mergeInSteps({ catalog, paths: [path, ...others] }: ShardSet): Generator<string, Merged> {
  invariant(path !== undefined, 'a database has a shard');
  const sqlite = new Sqlite(path).unsafeMode(true);
  try {
    sqlite.exec(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -64000;
      PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; PRAGMA secure_delete = ON`);
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned').map(([name]) => name);
    const triggers = sqlite.prepare("SELECT rowid, * FROM sqlite_schema WHERE type = 'trigger'").raw().all();
    sqlite.exec(`DROP TABLE ${LABEL}; PRAGMA writable_schema = ON;
      DELETE FROM sqlite_schema WHERE type = 'trigger'; PRAGMA writable_schema = RESET`);
    // A load files the entries of global indexes anew. A row that a reshard is moving is still in its source's table.
    for (const { name } of readSchemaRows(sqlite).filter(isHidden)) sqlite.exec(`DROP TABLE ${name}`);
    for (const [index, other] of others.entries()) {
      sqlite.prepare('ATTACH ? AS other').run(other);
      for (const table of partitioned) {
        yield `Merging shard ${index + 2} of ${others.length + 1}: ${table}`;
        addRows(sqlite, table);
      }
      sqlite.exec('DETACH other');
      rmSync(other);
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
    return { path, catalog, summary: countRows(sqlite) };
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
