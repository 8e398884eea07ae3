// One owner for a folder. The lock is SQLite's, so the system releases it however the process ends,
// and a second opening in the same process is refused too.

import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { SprintError } from '../sprint-error.js';

/** The garbage collector would close a lock that nothing else refers to. */
const held = new Set<Sqlite.Database>();

/** Returns what releases the lock. */
export function lockFolder(folder: string): () => void {
  const lock = new Sqlite(join(folder, 'sprintdb.lock'), { timeout: 0 });
  try {
    lock.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
  } catch (error) {
    lock.close();
    if (!(error instanceof Sqlite.SqliteError && error.code === 'SQLITE_BUSY')) throw error;
    throw new SprintError(
      'CONFIG',
      `${folder} is in use: it is locked by another process, or already open in this one. Close that first, or choose another folder.`,
    );
  }
  held.add(lock);
  return () => {
    held.delete(lock);
    lock.close();
  };
}
