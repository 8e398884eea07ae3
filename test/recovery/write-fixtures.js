// `npm run fixtures` writes the latest format's folders under test/fixtures, unless they exist: a release may have
// written those.

import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { eventually } from '../support/eventually.js';
import { startFollowing } from '../transfer/follow-support.js';
import {
  BACKUPS,
  CHECKPOINTED,
  callBothGroups,
  FORMATS,
  fixtureOf,
  kindsOf,
  LOGGED,
  RESHARDED,
  SPECULATIVE,
  withStored,
} from './stored-folders.js';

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

const format = FORMATS.at(-1);

/** Runs `work` while a continuous backup follows, and then takes a single one. */
async function backUp(db, work) {
  const [file, folder] = BACKUPS.map((name) => fixtureOf(format, name));
  const backup = await startFollowing({ after: () => {} }, db, { folder, periodMs: 500 });
  await work(db);
  await backup.stop();
  await db.backup(file);
}

const finish = (db) =>
  run(LOGGED)(db)
    .then(() => speculate(db))
    .then(() => db.reshard(RESHARDED));

for (const kind of kindsOf(format)) {
  const folder = fixtureOf(format, kind);
  if (existsSync(folder)) continue;
  const isTruncated = () => filesIn(folder, /journal-\d+$/).every((path) => readFileSync(path).includes('floor'));
  await withStored(kind, folder, run(CHECKPOINTED));
  await withStored(kind, folder, () => eventually(isTruncated), { checkpointBytes: 1024 });
  if (kind === 'planned') {
    await withStored(kind, folder, run(LOGGED), { rounds: 'generic' });
    await withStored(kind, folder, (db) => speculate(db).then(() => db.reshard(RESHARDED)), { rounds: 'fast' });
  } else if (kind === 'groups') {
    await withStored(kind, folder, (db) => backUp(db, finish).then(() => callBothGroups(db)));
  } else {
    await withStored(kind, folder, finish);
  }
  for (const path of filesIn(dirname(folder), /(scratch|sprintdb\.lock)$/)) rmSync(path, { recursive: true });
  console.log(`Wrote ${folder}`);
}
