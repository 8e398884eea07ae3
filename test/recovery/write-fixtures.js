// `npm run fixtures` writes the folders under test/fixtures anew. Those of a released format stay as they are.

import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../support/eventually.js';
import { CHECKPOINTED, FIXTURES, KINDS, LOGGED, withStored } from './stored-folders.js';

const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

const run = (script) => async (db) => {
  for (const statement of script) await db.query(statement);
};

for (const kind of KINDS) {
  const folder = join(FIXTURES, kind);
  const isTruncated = () => filesIn(folder, /journal-\d+$/).every((path) => readFileSync(path).includes('floor'));
  rmSync(folder, { recursive: true, force: true });
  await withStored(kind, folder, run(CHECKPOINTED));
  await withStored(kind, folder, () => eventually(isTruncated), { checkpointBytes: 1024 });
  await withStored(kind, folder, run(LOGGED));
  for (const path of filesIn(folder, /(scratch|sprintdb\.lock)$/)) rmSync(path, { recursive: true });
  console.log(`Wrote ${folder}`);
}
