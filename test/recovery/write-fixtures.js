// `npm run fixtures` writes the latest format's folders under test/fixtures, unless they exist: a release may have
// written those.

import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../support/eventually.js';
import { CHECKPOINTED, FORMATS, fixtureOf, KINDS, LOGGED, SPECULATIVE, withStored } from './stored-folders.js';

const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

const run = (script) => async (db) => {
  for (const statement of script) await db.query(statement);
};

async function speculate(db) {
  const [first, last, dependent] = SPECULATIVE;
  const tx = await db.begin();
  await tx.query(first);
  const committing = tx.query(last, [], { commit: true });
  // The last statement leaves within a few microtasks, and its vote cannot be decided so soon.
  for (let tick = 0; tick < 8; tick++) await undefined;
  await Promise.all([committing, db.query(dependent)]);
}

for (const kind of KINDS) {
  const folder = fixtureOf(FORMATS.at(-1), kind);
  if (existsSync(folder)) continue;
  const isTruncated = () => filesIn(folder, /journal-\d+$/).every((path) => readFileSync(path).includes('floor'));
  await withStored(kind, folder, run(CHECKPOINTED));
  await withStored(kind, folder, () => eventually(isTruncated), { checkpointBytes: 1024 });
  await withStored(kind, folder, (db) => run(LOGGED)(db).then(() => speculate(db)));
  for (const path of filesIn(folder, /(scratch|sprintdb\.lock)$/)) rmSync(path, { recursive: true });
  console.log(`Wrote ${folder}`);
}
