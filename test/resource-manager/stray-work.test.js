// What a procedure does with promises and timers fails its call or gives a warning, and ends no process.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { open, procedure } from 'sprintdb';

const WITHDRAW = 'UPDATE account SET balance = balance - 5 WHERE id = ?';
const APPLICATION = fileURLToPath(new URL('./stray-application.js', import.meta.url));

async function start(t, run) {
  const db = await open(':memory:', { procedures: { local: procedure({ key: () => 0, run }) } });
  t.after(() => db.close());
  await db.exec('CREATE TABLE account (id, balance CHECK (balance >= 0)); INSERT INTO account VALUES (1, 9), (2, 0)');
  const balance = async () => (await db.query('SELECT balance FROM account WHERE id = 1')).rows[0].balance;
  return { db, balance };
}

for (const [mistake, callback, error] of [
  ['fails a statement', async (shard, id) => shard.run(WITHDRAW, [id]), { code: 'SQLITE_CONSTRAINT_CHECK' }],
  [
    'throws',
    async (shard, id) => (id === 1 ? shard.run(WITHDRAW, [id]) : assert.fail('no such account')),
    { code: 'PROCEDURE', message: /no such account/ },
  ],
]) {
  test(`a procedure whose async callback ${mistake} fails, and commits nothing`, async (t) => {
    const { db, balance } = await start(t, (shard, ids) => ids.forEach((id) => void callback(shard, id)));
    const ids = [1, 2];
    await assert.rejects(db.call('local', ids), error);
    await db.transaction((tx) => assert.rejects(tx.call('local', ids), error));
    assert.equal(await balance(), 9);
  });
}

test('a pending promise lets the call commit, and its late use of the shard throws and gives a warning', async (t) => {
  let openGate;
  const gate = new Promise((resolve) => {
    openGate = resolve;
  });
  let late;
  const { db, balance } = await start(t, (shard) => {
    shard.run(WITHDRAW, [1]);
    late = gate.then(() => shard.run('DELETE FROM account')).catch(({ code }) => code);
  });
  await db.call('local');
  const warned = once(process, 'warning');
  openGate();
  assert.equal(await late, 'MISUSE');
  assert.match((await warned)[0].detail, /used its shard after/);
  assert.equal(await balance(), 4);
});

test('async callbacks that finish commit once, also after waiting for a lock, and a caught failure is no failure', async (t) => {
  const { db, balance } = await start(t, (shard) => {
    [1].forEach(async (id) => void shard.run(WITHDRAW, [id]));
    assert.throws(() => shard.run(WITHDRAW, [2]));
  });
  const holder = await db.begin();
  await holder.query('UPDATE account SET balance = 20 WHERE id = 1');
  const call = db.call('local');
  await holder.query('SELECT 1');
  await holder.commit();
  await call;
  assert.equal(await balance(), 15);
});

test("the cause of a procedure's error has the plain fields of what it threw", async (t) => {
  const { db } = await start(t, () => {
    const fields = { code: 'FUNDS', short: { cents: 5n }, huge: 'x'.repeat(2 ** 20) };
    const cycle = {};
    cycle.next = cycle;
    throw Object.assign(new RangeError('too little'), fields, { cycle });
  });
  const cause = { name: 'RangeError', message: 'too little', code: 'FUNDS', short: { cents: 5n } };
  for (const call of [() => db.call('local'), () => db.transaction((tx) => tx.call('local'))]) {
    await assert.rejects(call, { code: 'PROCEDURE', message: 'too little', cause });
  }
});

for (const own of ['rejection', 'exception']) {
  test(`late throws give warnings, while the application's own ${own} still ends it`, () => {
    const { status, stdout, stderr } = spawnSync(process.execPath, [APPLICATION, own], { encoding: 'utf8' });
    assert.deepEqual(stdout.trim().split('\n'), [
      'SprintError: Procedure "late" used its shard after it had returned.',
      'Error: nested',
      'Error: rejected',
      'Error: microtask',
      'Error: after a promise',
      '[ { n: 1 } ]',
    ]);
    assert.equal(status, 1);
    assert.match(stderr, new RegExp(`^Error: its own ${own}`, 'm'));
  });
}
