import assert from 'node:assert/strict';
import { test } from 'node:test';
import { add, balances, openBank } from '../support/bank.js';

test('a procedure runs alone or inside a transaction', async (t) => {
  const db = await openBank(t, { procedures: new URL('../support/bank-procedures.js', import.meta.url) });
  assert.deepEqual(await db.call('deposit', { id: 1, amount: 5 }), { balance: 105 });
  assert.equal(await db.call('balance', { id: 9 }), undefined);
  const transfer = (amount) =>
    db.transaction((tx) =>
      Promise.all([tx.call('deposit', { id: 0, amount }), tx.call('deposit', { id: 1, amount: -amount })]),
    );
  assert.deepEqual(await transfer(100), [{ balance: 200 }, { balance: 5 }]);
  await assert.rejects(transfer(100), { code: 'SQLITE_CONSTRAINT_CHECK' });
  assert.deepEqual(await balances(db), [200, 5, 100, 100]);
});

const MISBEHAVIOURS = {
  throw: { code: 'PROCEDURE', message: 'out of luck' },
  throwNothing: { code: 'PROCEDURE' },
  claimConflict: { code: 'PROCEDURE' },
  promise: { code: 'MISUSE', message: /synchronous/ },
  circular: { code: 'MISUSE', message: /plain data/ },
  stray: { message: /key/ },
  scan: { message: /key/ },
  commit: { name: 'SprintError' },
  useKept: { code: 'MISUSE', message: /after it had returned/ },
};

test('a procedure that misbehaves fails alone, and leaves nothing behind', async (t) => {
  const db = await openBank(t);
  await db.call('keepShard', { id: 1 });
  for (const [how, error] of Object.entries(MISBEHAVIOURS)) {
    await assert.rejects(db.call('misbehave', { id: 1, how }), error, how);
    await db.transaction(async (tx) => {
      await add(tx, 3, 1);
      await assert.rejects(tx.call('misbehave', { id: 1, how }), error, how);
    });
  }
  await assert.rejects(db.call('misbehave', { id: 1, how: 'loop' }, { timeoutMs: 30 }), { code: 'TIMEOUT' });
  await assert.rejects(db.call('missing', {}), { code: 'MISUSE', message: /No procedure is named "missing"/ });
  await assert.rejects(db.call('deposit', {}), { code: 'MISUSE', message: /key/ });
  assert.deepEqual(await balances(db), [100, 100, 100, 100 + Object.keys(MISBEHAVIOURS).length]);
});

test('a procedure cannot swallow its wait for a lock', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 0, 10);
  const waiting = db.call('depositCarelessly', { id: 0 });
  await add(db, 2, 1);
  await holder.commit();
  assert.equal(await waiting, 1);
  assert.equal((await balances(db))[0], 111);
});

test('a procedure on unpartitioned tables runs where they are, whatever its key', async (t) => {
  const db = await openBank(t);
  await db.call('addNote', { id: 1 });
  await db.transaction((tx) => Promise.all([tx.call('addNote', { id: 3 }), tx.call('addNote', { id: 2 })]));
  assert.equal((await db.query('SELECT group_concat(text) AS notes FROM note')).rows[0].notes, 'note 1,note 3,note 2');
  await assert.rejects(db.call('depositAndNote', { id: 1 }), { code: 'UNSUPPORTED', message: /different shards/ });
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('a procedure obeys the placement that its own transaction has just given a table', async (t) => {
  const db = await openBank(t);
  const misplaced = db.transaction(async (tx) => {
    await tx.query('PARTITION TABLE note ON (text)');
    await tx.call('addNote', { id: 0 });
  });
  await assert.rejects(misplaced, { message: /key/ });
});
