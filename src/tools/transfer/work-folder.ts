// A private folder for a job's files. It goes when the job ends, or else when a later job finds that its owner died.
// The owner holds the folder's lock, which the system releases however the process ends.

import * as fs from 'node:fs';
import { join } from 'node:path';
import { atExit } from '../../runtime/process/at-exit.js';
import { lockFolder } from '../../runtime/process/folder-lock.js';

/** Written only under the lock, so a folder that has it and is not locked has no owner. */
const OWNED = 'sprintdb.owned';
const OUR_FOLDER = /^(\..+\.part|sprintdb-import)-[A-Za-z0-9]{6}$/s;
/** All that release 0.1, which took no lock, put in one. */
const OUR_FILE = /^(shard-\d+|input|records|sprintdb\.lock)$/;
/** Longer than any job may take. */
const ABANDONED_MS = 8 * 24 * 3_600_000;

/** `name` is `sprintdb-import`, or `.NAME.part` for a file that is being written. */
export async function withWorkFolder<Result>(
  parent: string,
  name: string,
  use: (folder: string) => Promise<Result>,
): Promise<Result> {
  removeAbandoned(parent);
  const folder = fs.mkdtempSync(join(parent, `${name}-`));
  const unlock = tryLock(folder);
  const remove = atExit(() => {
    unlock?.();
    fs.rmSync(folder, { recursive: true, force: true });
  });
  try {
    if (unlock) fs.writeFileSync(join(folder, OWNED), '');
    return await use(folder);
  } finally {
    remove();
  }
}

/** Gives nothing if the lock is taken, or the file system has no locks. */
function tryLock(folder: string): (() => void) | undefined {
  try {
    return lockFolder(folder);
  } catch {
    return undefined;
  }
}

function removeAbandoned(parent: string): void {
  ignoringFileErrors(() => {
    for (const entry of fs.readdirSync(parent, { withFileTypes: true })) {
      if (!entry.isDirectory() || !OUR_FOLDER.test(entry.name)) continue;
      const folder = join(parent, entry.name);
      ignoringFileErrors(() => {
        if (isAbandoned(folder)) fs.rmSync(folder, { recursive: true, force: true });
      });
    }
  });
}

function isAbandoned(folder: string): boolean {
  const { uid, mtimeMs } = fs.lstatSync(folder);
  if (uid !== (process.getuid?.() ?? uid)) return false;
  const files = fs.readdirSync(folder);
  if (files.includes(OWNED)) {
    const unlock = tryLock(folder);
    unlock?.();
    return unlock !== undefined;
  }
  const changesMs = [mtimeMs, ...files.map((file) => fs.lstatSync(join(folder, file)).mtimeMs)];
  return files.every((file) => OUR_FILE.test(file)) && Date.now() - Math.max(...changesMs) > ABANDONED_MS;
}

/** A folder that cannot be listed, or that another job removes first, is no reason to fail this one. */
function ignoringFileErrors(steps: () => void): void {
  try {
    steps();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).syscall === undefined) throw error;
  }
}
