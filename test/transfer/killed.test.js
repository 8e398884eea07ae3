// What a restore, an import or a backup leaves when its process dies.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs, { mkdirSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { withWorkFolder } from '#src/backup/work-folder.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import * as procedures from '../support/bank-procedures.js';
import { importInto, newJob, newPath, openEmpty, rowsOf, sqliteFileOf } from './support.js';

const UNFINISHED = { code: 'UNAVAILABLE', message: /import or restore is under way, or was cut short/ };
const ACCOUNTS = `CREATE TABLE account (id INTEGER PRIMARY KEY, balance);
  WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3400) INSERT INTO account SELECT i, 9 FROM n;
  CREATE VIEW rich AS SELECT * FROM account; CREATE VIRTUAL TABLE "it's" USING fts5(text); INSERT INTO "it's" VALUES ('a');`;

let backup;

async function backupOfAccounts(t) {
  if (backup !== undefined) return backup;
  const db = await openEmpty(t, 2);
  await db.exec(`${ACCOUNTS} PARTITION TABLE account ON (id)`);
  backup = newPath('backup');
  await exportFile(db, backup, newJob(), { backup: true });
  return backup;
}

/** After two instalments it sends nothing more, as a dead process would not. */
async function dieLoading(db, load) {
  const dying = newJob((line) => {
    if (!/3,072/.test(line)) return;
    db.transaction = () => Promise.reject(new Error('dead'));
    throw new Error('killed');
  });
  await assert.rejects(load(dying, { instalmentBytes: 1 }), /killed/);
  delete db.transaction;
}

async function refusesUntilRestoredAgain(db, path) {
  for (const sql of [
    'SELECT count(*) FROM account',
    'SELECT * FROM rich WHERE id = 1',
    'UPDATE account SET balance = 0 WHERE id = 2',
    'INSERT INTO account VALUES (3400, 0)',
    'CREATE TABLE copy AS SELECT * FROM account',
    'ALTER TABLE account RENAME TO other',
    'UNPARTITION TABLE account',
    `SELECT * FROM "it's"('a')`,
    `SELECT * FROM "it's_content"`,
  ]) {
    await assert.rejects(db.query(sql), UNFINISHED, sql);
  }
  await assert.rejects(exportFile(db, newPath('backup'), newJob(), { backup: true }), /cannot be copied.*cut short/);
  await restoreFile(async () => db, path, newJob(), { instalmentBytes: 1 });
  assert.deepEqual(await rowsOf(db, `SELECT count(*), (SELECT count(*) FROM "it's"('a')) FROM rich`), [[3400, 1]]);
}

test('an embedded database refuses what a killed restore left, after a restart too', async (t) => {
  const [path, folder] = [await backupOfAccounts(t), newPath('data')];
  const first = await open(folder, { shards: 2 });
  await dieLoading(first, (job, options) => restoreFile(async () => first, path, job, options));
  await first.close();
  const db = await open(folder, { procedures });
  t.after(() => db.close());
  await assert.rejects(db.call('deposit', { id: 1, amount: 1 }), UNFINISHED);
  await refusesUntilRestoredAgain(db, path);
});

test('a killed import keeps only its own tables from being used, and a restore does not drop them', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE mine (i)');
  await dieLoading(db, (job, options) => importInto(db, sqliteFileOf(ACCOUNTS), options, job));
  await assert.rejects(db.query('INSERT INTO mine SELECT id FROM account'), UNFINISHED);
  assert.equal((await db.query('INSERT INTO mine VALUES (1)')).changes, 1);
  const path = await backupOfAccounts(t);
  await assert.rejects(
    restoreFile(async () => db, path, newJob()),
    /--discard-unfinished/,
  );
});

test("release 0.1's list of unfinished tables is heeded, in a database and in a file", async (t) => {
  const left = `CREATE TABLE account (id); CREATE TABLE sprintdb_unfinished_import (type TEXT, name TEXT, load TEXT);
    INSERT INTO sprintdb_unfinished_import VALUES ('table', 'sprintdb_unfinished_import', 'a'), ('table', 'account', 'a')`;
  const db = await openEmpty(t, 2);
  await assert.rejects(importInto(db, sqliteFileOf(left)), /may lack rows/);
  await db.exec(left.replace('(id);', '(id); PARTITION TABLE account ON (id);'));
  await assert.rejects(db.query('SELECT * FROM account WHERE id = 1'), UNFINISHED);
  await importInto(db, sqliteFileOf(ACCOUNTS), { discardUnfinished: true });
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM account'), [[3400]]);
});

test("a backup removes the folders of dead ones, and never a live one's or the user's", async (t) => {
  const [db, parent] = [await openEmpty(t), newPath('backups')];
  mkdirSync(parent);
  const program = `import { withWorkFolder } from '#src/backup/work-folder.js';
    await withWorkFolder(process.argv[1], '.monday.part', async (folder) => {
      console.log(folder);
      for await (const _ of process.stdin);
    });`;
  const writer = spawn(process.execPath, ['--input-type=module', '-e', program, parent]);
  t.after(() => writer.kill('SIGKILL'));
  await once(writer.stdout, 'data');
  const [live] = readdirSync(parent);
  for (const [name, file, ageDays] of [
    ['.old.part-aaaaaa', 'shard-0', 9],
    ['.recent.part-aaaaaa', 'shard-0', 1],
    ['.users.part-aaaaaa', 'letter', 9],
  ]) {
    const time = new Date(Date.now() - ageDays * 86_400_000);
    mkdirSync(join(parent, name));
    writeFileSync(join(parent, name, file), '');
    for (const path of [join(parent, name, file), join(parent, name)]) utimesSync(path, time, time);
  }
  const afterBackup = async () => {
    await exportFile(db, join(parent, 'tuesday'), newJob(), { backup: true, overwrite: true });
    return readdirSync(parent).sort();
  };
  const kept = ['.recent.part-aaaaaa', '.users.part-aaaaaa', 'tuesday'];
  assert.deepEqual(await afterBackup(), [live, ...kept]);
  writer.kill('SIGKILL');
  await once(writer, 'exit');
  assert.deepEqual(await afterBackup(), kept);
});

/** Runs a job, and calls `between` after each step by which the job creates, fills or removes its folder. */
async function stepThroughJob(t, parent, between) {
  let isBetween = false;
  const afterStep = () => {
    if (isBetween) return;
    isBetween = true;
    between();
    isBetween = false;
  };
  const mocks = ['mkdtempSync', 'openSync', 'writeFileSync', 'closeSync'].map((name) => {
    const original = fs[name];
    return t.mock.method(fs, name, (...args) => {
      const result = original(...args);
      afterStep();
      return result;
    });
  });
  syncBuiltinESMExports();
  try {
    return await withWorkFolder(parent, '.monday.part', async (folder) => {
      writeFileSync(join(folder, 'shard-0'), 'rows');
      return fs.readFileSync(join(folder, 'shard-0'), 'utf8');
    });
  } finally {
    for (const { mock } of mocks) mock.restore();
    syncBuiltinESMExports();
  }
}

const runOtherJob = (parent) => withWorkFolder(parent, '.tuesday.part', async () => {});

test('the folder of a job is removed by the next, at whichever step the job was killed', async (t) => {
  const parent = newPath('backups');
  mkdirSync(parent);
  const remains = [];
  await stepThroughJob(t, parent, () => {
    const [name] = readdirSync(parent);
    const files = readdirSync(join(parent, name));
    // A job that is killed while it removes its folder may leave any of the files.
    for (const left of [files, ...files.map((file) => [file])]) remains.push({ name, left });
  });
  assert.ok(remains.some(({ left }) => left.length === 0) && remains.some(({ left }) => left.includes('shard-0')));
  for (const { name, left } of remains) {
    mkdirSync(join(parent, name));
    for (const file of left) writeFileSync(join(parent, name, file), '');
    await runOtherJob(parent);
    assert.deepEqual(readdirSync(parent), [], `with [${left}]`);
  }
});

test('a job keeps its files, at whichever of its steps another job clears the parent folder', async (t) => {
  for (let step = 0, steps = 1; step < steps; step++) {
    const parent = newPath('backups');
    mkdirSync(parent);
    let other;
    steps = 0;
    const rows = await stepThroughJob(t, parent, () => {
      if (steps++ === step) other = runOtherJob(parent);
    });
    await other;
    assert.deepEqual([rows, readdirSync(parent)], ['rows', []], `at step ${step}`);
  }
});
