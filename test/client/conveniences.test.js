import assert from 'node:assert/strict';
import { test } from 'node:test';
import { add, balances, openBank } from '../support/bank.js';

test('disposal rolls back an open transaction, leaves an ended one alone, and closes a database', async (t) => {
  const db = await openBank(t);
  for (const end of [() => {}, (tx) => tx.commit(), (tx) => tx.rollback()]) {
    const tx = await db.begin();
    await add(tx, 0, 1);
    await end(tx);
    await tx[Symbol.asyncDispose]();
    await assert.rejects(add(tx, 0, 1), /has ended/);
  }
  assert.deepEqual(await balances(db), [101, 100, 100, 100]);
  await db[Symbol.asyncDispose]();
  await assert.rejects(db.query('SELECT 1'), /closed/);
});

const OVERDRAW = 'UPDATE account SET balance = -1';
const FAILURES = {
  query: (target) => target.query(OVERDRAW),
  sql: (target) => add(target, 1, -500),
  exec: (target) => target.exec(OVERDRAW),
  call: (target) => target.call('deposit', { id: 1, amount: -500 }),
  iterate: (target) => target.iterate('SELECT abs(-9223372036854775808) FROM account').next(),
};

test("an error's stack names the functions that awaited the statement and the transaction", async (t) => {
  const db = await openBank(t);
  for (const [method, fail] of Object.entries(FAILURES)) {
    async function chargeCard(target) {
      await fail(target);
    }
    async function checkOut() {
      await db.transaction(chargeCard);
    }
    await assert.rejects(checkOut, { stack: /chargeCard.*checkOut/s }, method);
    await assert.rejects(chargeCard(db), { stack: /chargeCard/ }, method);
    const tx = await db.begin();
    await assert.rejects(chargeCard(tx), { stack: /chargeCard/ }, method);
    await tx.rollback();
  }
});

test('a conflict that reaches the caller has its stack, and the error of a callback is left alone', async (t) => {
  const db = await openBank(t);
  const [older, younger] = [await db.begin(), await db.begin()];
  await add(younger, 0, 1);
  await add(older, 0, 1);
  async function payLate() {
    await younger.commit();
  }
  await assert.rejects(payLate, { code: 'CONFLICT', stack: /payLate/ });
  await older.rollback();

  const own = new Error('mine');
  const { stack } = own;
  await assert.rejects(
    db.transaction(() => Promise.reject(own)),
    { stack },
  );
});

test('a misspelt option warns once, and the call goes on', async (t) => {
  const db = await openBank(t);
  const emit = t.mock.method(process, 'emitWarning', () => {});
  const calls = (options) => ({
    'db.query': () => db.query('SELECT 1', [], options),
    'db.iterate': () => db.iterate('SELECT 1', [], options).return(),
    'db.batch': () => db.batch(['SELECT 1'], options),
    'db.exec': () => db.exec('SELECT 1', options),
    'db.call': () => db.call('balance', { id: 1 }, options),
    'db.begin': async () => (await db.begin(options)).rollback(),
    'db.status': () => db.status(options),
  });
  for (const options of [{ timeoutMs: 60_000 }, { timeout: 1 }, { timeout: 1 }]) {
    for (const call of Object.values(calls(options))) await call();
  }
  await db.transaction((tx) => tx.query('SELECT 1', [], { rowMode: 'array', comit: true }));
  assert.deepEqual(
    emit.mock.calls.map(({ arguments: [warning] }) => warning.split(',')[0]),
    [...Object.keys(calls()).map((method) => `${method} has no option "timeout"`), 'tx.query has no option "comit"'],
  );
});
