// A private folder for the files of one import or export. The job removes it when it ends. If the job's process is
// killed, the next job that works in the same parent folder removes it.
//
// A job holds its folder's lock, which the system releases however the process ends. The folder's name says so, and
// not a file inside it, because the process may be killed before it has written a file or while it removes them.

import * as fs from 'node:fs';
import { join } from 'node:path';
import { atExit } from '../runtime/process/at-exit.js';
import { lockFolder } from '../runtime/process/folder-lock.js';
import { SprintError } from '../runtime/sprint-error.js';

/** Release 0.1 took no lock, and its folders lack "locked-" in their names. */
const WORK_FOLDER = /^(?:\..+\.part|sprintdb-import)-(locked-)?[A-Za-z0-9]{6}$/s;
const WORK_FILE = /^(shard-\d+|input|records|text|sprintdb\.lock)$/;
/** A folder without a lock counts as abandoned after this time, which is longer than any job may take. */
const ABANDONED_MS = 8 * 24 * 3_600_000;

type Unlock = () => void;

/** `name` is `sprintdb-import`, or `.NAME.part` for a file that is being written. */
export async function withWorkFolder<Result>(
  parent: string,
  name: string,
  use: (folder: string) => Promise<Result>,
): Promise<Result> {
  removeAbandoned(parent);
  const { folder, unlock } = createLocked(join(parent, `${name}-locked-`));
  const remove = atExit(() => {
    unlock();
    fs.rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  });
  try {
    return await use(folder);
  } finally {
    remove();
  }
}

/** Until a new folder is locked, another job may take it for abandoned. This job then creates another. */
function createLocked(prefix: string): { folder: string; unlock: Unlock } {
  for (;;) {
    const folder = fs.mkdtempSync(prefix);
    const lock = tryLock(folder);
    if (lock === 'held') continue;
    const unlock = lock === 'unavailable' ? () => {} : lock;
    if (fs.existsSync(folder)) return { folder, unlock };
    unlock();
  }
}

/** The lock is unavailable if the file system has no locks, or if the folder is gone. */
function tryLock(folder: string): Unlock | 'held' | 'unavailable' {
  try {
    return lockFolder(folder);
  } catch (error) {
    return error instanceof SprintError ? 'held' : 'unavailable';
  }
}

function removeAbandoned(parent: string): void {
  ignoringFileErrors(() => {
    for (const entry of fs.readdirSync(parent, { withFileTypes: true })) {
      const match = WORK_FOLDER.exec(entry.name);
      if (!entry.isDirectory() || match === null) continue;
      ignoringFileErrors(() => removeIfAbandoned(join(parent, entry.name), match[1] !== undefined));
    }
  });
}

function removeIfAbandoned(folder: string, usesLock: boolean): void {
  const { uid } = fs.lstatSync(folder);
  if (uid !== (process.getuid?.() ?? uid)) return;
  const lock = usesLock ? tryLock(folder) : 'unavailable';
  if (lock === 'held' || (lock === 'unavailable' && !hasOnlyOldWorkFiles(folder))) return;
  try {
    // The files are listed only once. A job that has just created this folder may lock it as soon as the lock's file is
    // gone. The last step then fails, and that job keeps its files.
    for (const file of fs.readdirSync(folder)) fs.rmSync(join(folder, file), { recursive: true, force: true });
    fs.rmdirSync(folder);
  } finally {
    if (lock !== 'unavailable') lock();
  }
}

function hasOnlyOldWorkFiles(folder: string): boolean {
  const files = fs.readdirSync(folder);
  const isOld = (name: string): boolean => Date.now() - fs.lstatSync(join(folder, name)).mtimeMs > ABANDONED_MS;
  return files.every((file) => WORK_FILE.test(file)) && ['.', ...files].every(isOld);
}

/** A folder that cannot be listed, or that another job removes first, is no reason to fail this one. */
function ignoringFileErrors(steps: () => void): void {
  try {
    steps();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).syscall === undefined) throw error;
  }
}
