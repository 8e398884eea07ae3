import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from '#src/client/index.js';
import { temporaryFolder } from '../support/temporary-folder.js';

function runScript(source, flags = []) {
  const text = `const { open } = await import(${JSON.stringify(import.meta.resolve('#src/client/index.js'))}); ${source}`;
  return spawnSync(process.execPath, [...flags, '--input-type=module', '-e', text], {
    encoding: 'utf8',
    timeout: 60_000,
  });
}

/** Counts the syncs, on this thread and on others. With an error, they all fail. */
function mockSync(t, error) {
  const fail = () => {
    throw error;
  };
  const mocks = [
    t.mock.method(fs, 'fdatasync', error && ((_, done) => setImmediate(done, error))).mock,
    t.mock.method(fs, 'fdatasyncSync', error && fail).mock,
  ];
  syncBuiltinESMExports();
  const restore = () => [...mocks.map((mock) => mock.restore()), syncBuiltinESMExports()];
  t.after(restore);
  return { calls: { callCount: () => mocks[0].callCount() + mocks[1].callCount() }, restore };
}

test('a folder remembers its shards, refuses another count, and has one user at a time', async () => {
  const folder = join(temporaryFolder(), 'data');
  const first = await open(folder, { shards: 3 });
  await assert.rejects(open(folder), { code: 'CONFIG', message: /is in use/ });
  await first.close();
  await assert.rejects(open(folder, { shards: 2 }), { code: 'CONFIG', message: /"shards" is 2, but .* with 3/ });
  const again = await open(folder);
  assert.equal((await again.status()).shards.length, 3);
  await again.close();
  assert.equal(fs.statSync(folder).mode & 0o077, 0);

  fs.writeFileSync(join(folder, 'sprintdb.json'), '{ "format": 2 }');
  await assert.rejects(open(folder), /has format 2, and this release reads format 1/);
  await assert.rejects(open(join(folder, 'sprintdb.json')), { code: 'CONFIG', message: /must be a folder/ });
  await assert.rejects(open(':memory:', { shards: 1.5 }), { code: 'CONFIG', message: /"shards" must be a whole/ });
});

test('concurrent writers share syncs', async (t) => {
  const db = await open(temporaryFolder());
  t.after(() => db.close());
  await db.exec('CREATE TABLE t (n INTEGER)');
  const { calls } = mockSync(t);
  await Promise.all(Array.from({ length: 64 }, (_, n) => db.sql`INSERT INTO t VALUES (${n})`));
  assert.ok(calls.callCount() >= 1 && calls.callCount() <= 16, `${calls.callCount()} syncs`);
});

test('a failed sync acknowledges nothing and stops the database, not the application', async (t) => {
  const folder = temporaryFolder();
  const db = await open(folder);
  await db.exec('CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (1)');
  // The client learns the catalog here, so that neither request below has to be sent twice.
  await db.query('SELECT * FROM t');
  const { restore } = mockSync(t, new Error('EIO: i/o error, fdatasync'));
  await Promise.all([
    assert.rejects(db.query('INSERT INTO t VALUES (2)'), { code: 'OUTCOME_UNKNOWN' }),
    // It has seen the new row, so it waits for the sync too.
    assert.rejects(db.query('SELECT * FROM t'), { code: 'UNAVAILABLE' }),
  ]);
  await assert.rejects(db.query('SELECT * FROM t'), { code: 'UNAVAILABLE', message: /EIO/ });
  restore();
  await db.close();
  const again = await open(folder);
  assert.equal((await again.query('SELECT * FROM t WHERE n = 1').finally(() => again.close())).rows.length, 1);
});

test('a loop of queries lets timers run, and the process exits with or without close', () => {
  for (const ending of ['await db.close();', '']) {
    const { status, stdout, stderr } = runScript(`const db = await open(':memory:');
      let waiting = true;
      setTimeout(() => { waiting = false; }, 5);
      while (waiting) await db.query('SELECT 1');
      console.log('done'); ${ending}`);
    assert.deepEqual({ status, stdout, stderr }, { status: 0, stdout: 'done\n', stderr: '' });
  }
});

test('importing the package prints nothing, opens nothing and loads nothing heavy', () => {
  const { status, stdout, stderr } = runScript(`
    const { cache } = (await import('node:module')).createRequire(process.cwd() + '/');
    const heavy = Object.keys(cache).filter((path) => /node_modules.(pino|yargs|prom-client|ws|hdr-histogram-js)\\b/.test(path));
    await new Promise(setImmediate);
    const held = process.getActiveResourcesInfo().filter((kind) => /Timeout|TCP|UDP|MessagePort/.test(kind));
    process.stdout.write(JSON.stringify([...heavy, ...held]));`);
  assert.deepEqual({ status, stdout, stderr }, { status: 0, stdout: '[]', stderr: '' });
});
