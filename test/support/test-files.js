// Finds the test files, and runs several in one process.

import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describe } from 'node:test';
import { pathToFileURL } from 'node:url';

const ROOT = join(import.meta.dirname, '..');

export function testFolders() {
  return readdirSync(ROOT, { withFileTypes: true }).flatMap((entry) => (entry.isDirectory() ? entry.name : []));
}

export function testFilesIn(folder, ending) {
  const names = readdirSync(join(ROOT, folder)).filter((name) => name.endsWith(ending));
  return names.sort().map((name) => join(ROOT, folder, name));
}

/** Each file is a suite with its own hooks, and is loaded only once the file before it has finished. */
export async function runInTurn(files) {
  for (const file of files) await describe(relative(ROOT, file), () => import(pathToFileURL(file)));
}
