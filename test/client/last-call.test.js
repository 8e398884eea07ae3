// Tests db.callAll, and the `commit` option, which sends the commit together with the last statement or call.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { add, balances, openBank } from '../support/bank.js';

const COMMIT = { commit: true };
const ADD = 'UPDATE account SET balance = balance + ? WHERE id = ?';
const deposit = (id, amount) => ['deposit', { id, amount }];

test('callAll gives a value for each call, in order, wherever they run', async (t) => {
  const db = await openBank(t);
  assert.deepEqual(await db.callAll([]), []);
  for (const round of [1, 2]) {
    const values = await db.callAll([deposit(1, -5), deposit(0, 5), ['balance', { id: 1 }], ['addNote', { id: 3 }]]);
    assert.deepEqual(values, [{ balance: 100 - 5 * round }, { balance: 100 + 5 * round }, 100 - 5 * round, 1]);
  }
  assert.deepEqual(await db.callAll([0, 1].map((id) => ['balance', { id }])), [110, 90]);
  assert.deepEqual(await db.callAll([deposit(2, 1), deposit(2, 1)]), [{ balance: 101 }, { balance: 102 }]);
  assert.deepEqual(await balances(db), [110, 90, 102, 100]);
});

test('callAll commits nothing when any call fails', async (t) => {
  const db = await openBank(t);
  await db.callAll([deposit(0, 0), deposit(1, 0)]);
  for (const failing of [0, 1, 2]) {
    const calls = [0, 1, 3].map((id, index) => deposit(id, index === failing ? -101 : 1));
    await assert.rejects(db.callAll(calls), { code: 'SQLITE_CONSTRAINT_CHECK' });
  }
  await assert.rejects(db.callAll([deposit(0, 1), ['misbehave', { id: 1, how: 'throw' }]]), { code: 'PROCEDURE' });
  await assert.rejects(db.callAll([deposit(0, 1), ['missing']]), { code: 'MISUSE', message: /"missing"/ });
  for (const bad of ['deposit', deposit(0, 1), new Array(1), [[7]]]) {
    await assert.rejects(db.callAll(bad), { code: 'MISUSE' });
  }
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('transfers by callAll in every direction keep their total, beside readers and DDL', async (t) => {
  const db = await openBank(t);
  const transfers = Array.from({ length: 240 }, (_, n) => [n % 4, (n + 1 + (n % 3)) % 4]);
  const total = async () => assert.equal((await db.sql`SELECT sum(balance) AS n FROM account`).rows[0].n, 400);
  await Promise.all(
    transfers.map(async ([from, to], n) => {
      await db.callAll([deposit(from, -1), deposit(to, 1)]);
      if (n % 40 === 0) await Promise.all([total(), db.exec(`CREATE TABLE t${n} (a)`)]);
    }),
  );
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('a statement or call with commit ends its transaction, and a later throw does not undo it', async (t) => {
  const db = await openBank(t);
  const late = new Error('too late');
  const transfer = db.transaction(async (tx) => {
    await add(tx, 0, -5);
    assert.deepEqual(await tx.call(...deposit(1, 5), COMMIT), { balance: 105 });
    await assert.rejects(add(tx, 2, 1), { code: 'MISUSE', message: /has ended/ });
    assert.deepEqual(await balances(db), [95, 105, 100, 100]);
    throw late;
  });
  await assert.rejects(transfer, late);

  const tx = await db.begin();
  await tx.exec('SAVEPOINT unreleased');
  await add(tx, 2, -1);
  assert.equal((await tx.query('UPDATE account SET balance = balance + 1', [], COMMIT)).changes, 4);
  await assert.rejects(tx.rollback(), { code: 'MISUSE' });
  assert.deepEqual(await balances(db), [96, 106, 100, 101]);

  await db.transaction((tx) => tx.query(ADD, [1, 9], COMMIT));
  assert.deepEqual((await db.sql`SELECT changes() AS n`).rows, [{ n: 0 }]);
});

test('nothing commits if the last step fails, or one that was still in progress', async (t) => {
  const db = await openBank(t);
  const ignore = () => {};
  const scripts = {
    'the last': (tx) => add(tx, 0, 1).then(() => tx.query(ADD, [-101, 1], COMMIT).catch(ignore)),
    'one on its shard': (tx) => Promise.allSettled([add(tx, 3, -101), tx.query(ADD, [1, 1], COMMIT)]),
    'one on another shard': (tx) => Promise.allSettled([add(tx, 0, -101), tx.query(ADD, [1, 1], COMMIT)]),
    'one on all shards': (tx) =>
      Promise.allSettled([tx.query('UPDATE account SET balance = -1'), tx.query(ADD, [1, 1], COMMIT)]),
  };
  for (const [which, script] of Object.entries(scripts)) {
    await assert.rejects(db.transaction(script), { code: 'SQLITE_CONSTRAINT_CHECK' }, which);
  }
  const besideScript = (tx) => Promise.all([tx.exec('DELETE FROM note; SELECT 1'), tx.query(ADD, [1, 1], COMMIT)]);
  await assert.rejects(db.transaction(besideScript), { code: 'MISUSE', message: /script/ });
  await assert.rejects(
    db.transaction((tx) => tx.query(ADD, [1, 1], { commit: 'yes' })),
    { code: 'MISUSE' },
  );
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('a deferred foreign key refuses the commit, on whichever shard it is broken', async (t) => {
  const db = await openBank(t);
  await db.exec(`
    CREATE TABLE card (account INTEGER REFERENCES account DEFERRABLE INITIALLY DEFERRED);
    PARTITION TABLE card ON (account);
  `);
  const steps = [
    ['INSERT INTO card VALUES (?)', [8]],
    [ADD, [1, 1]],
  ];
  for (const [first, last] of [steps, steps.toReversed()]) {
    const refused = db.transaction((tx) => tx.query(...first).then(() => tx.query(...last, COMMIT)));
    await assert.rejects(refused, { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
  }
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('nothing commits if a step is refused before it is sent, be it the last or one beside it', async (t) => {
  const db = await openBank(t);
  const refusals = [
    (tx, options) => tx.call('deposit', undefined, options),
    (tx, options) => tx.call('deposit', { id: 1, amount: () => 1 }, options),
    (tx, options) => tx.query(7, [], options),
    (tx, options) => tx.query(ADD, [1, 1], { rowMode: 'map', ...options }),
    (tx, options) => tx.query(ADD, [1], options),
  ];
  for (const refused of [...refusals, (tx) => tx.sql('no template'), (tx) => tx.exec(7)]) {
    await assert.rejects(db.transaction((tx) => Promise.allSettled([refused(tx), tx.query(ADD, [1, 1], COMMIT)])));
  }
  for (const refused of refusals) {
    await assert.rejects(db.transaction((tx) => add(tx, 0, -1).then(() => refused(tx, COMMIT).catch(() => {}))));
  }
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);

  await db.transaction((tx) => refusals[0](tx).catch(() => tx.query(ADD, [1, 1], COMMIT)));
  assert.deepEqual(await balances(db), [100, 101, 100, 100]);
});

test('a misplaced or misspelt commit option is refused', async (t) => {
  const tx = await (await openBank(t)).begin();
  await assert.rejects(tx.query('DELETE FROM note', COMMIT), { code: 'MISUSE', message: /after the parameters/ });
  await assert.rejects(tx.call(...deposit(1, 1), true), { code: 'MISUSE' });
  await assert.rejects(tx.call(...deposit(1, 1), { comit: true }), { code: 'MISUSE', message: /comit/ });
  assert.deepEqual((await tx.query('SELECT :commit AS bound', COMMIT)).rows, [{ bound: 1 }]);
  await tx.rollback();
});
