import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from './figures.js';

/** The size of a folder whose files may come and go meanwhile. */
export function folderBytes(folder: string): number {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  return sum(names.map((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0));
}
