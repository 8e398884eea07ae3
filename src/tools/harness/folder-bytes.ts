import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from './figures.js';

/** Returns the size of a folder, whose files may be created and deleted during the count. */
export function folderBytes(folder: string): number {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  return sum(names.map((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0));
}
