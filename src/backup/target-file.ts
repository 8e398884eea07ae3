// Writes the file of an export or a backup, which takes its name only when it is complete and synced.

import * as fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { explainFullDisk } from '../runtime/full-disk.js';
import { syncFolder } from '../runtime/process/files.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Summary } from './job.js';
import { withWorkFolder } from './work-folder.js';

export interface FileSummary extends Summary {
  readonly bytes: number;
}

/** Makes the file in a work folder. */
export type FileMaker = (folder: string) => Promise<{ readonly path: string; readonly summary: Summary }>;

export async function writeTarget(target: string, overwrite: boolean, make: FileMaker): Promise<FileSummary> {
  checkTarget(target, overwrite);
  // The work folder lies beside the target, because a file cannot be renamed to another disk.
  return withWorkFolder(dirname(target), `.${basename(target).slice(0, 100)}.part`, async (folder) => {
    const { path, summary } = await make(folder);
    const bytes = fs.statSync(path).size;
    await syncFile(path);
    checkTarget(target, overwrite);
    fs.renameSync(path, target);
    syncFolder(dirname(target));
    return { ...summary, bytes };
  }).catch((error: unknown) => {
    throw explainFullDisk(error, target) ?? error;
  });
}

export async function syncFile(path: string): Promise<void> {
  const file = await fs.promises.open(path, 'r+');
  await file.sync().finally(() => file.close());
}

export function refuse(cause: string): never {
  throw new SprintError('MISUSE', cause);
}

function checkTarget(path: string, overwrite: boolean): void {
  if (!fs.statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) {
    refuse(`There is no folder ${dirname(path)} to write ${basename(path)} in.`);
  }
  const present = fs.lstatSync(path, { throwIfNoEntry: false });
  if (present && !present.isFile()) refuse(`${path} is not an ordinary file. Name a new file.`);
  if (present && !overwrite)
    refuse(`${path} already exists. Choose another name, or replace it with --force or the option overwrite.`);
  // SQLite would apply a leftover journal to the new file, and so corrupt it.
  const journal = [`${path}-wal`, `${path}-journal`].find((name) => fs.existsSync(name));
  if (journal) refuse(`${journal} shows that ${path} is in use, or was not closed. Choose another name.`);
}
