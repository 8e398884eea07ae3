import assert from 'node:assert/strict';
import { test } from 'node:test';
import { add, balances, openBank, signal } from '../support/bank.js';

test('a transaction commits on return, and rolls back on every shard on a throw', async (t) => {
  const db = await openBank(t);
  const transfer = async (tx) => (await Promise.all([add(tx, 0, -5), add(tx, 1, 5)])).length;
  assert.equal(await db.transaction(transfer), 2);
  const mine = new Error('mine');
  await assert.rejects(
    db.transaction((tx) => transfer(tx).then(() => Promise.reject(mine))),
    mine,
  );
  assert.deepEqual(await balances(db), [95, 105, 100, 100]);
});

test('a failed statement undoes only itself, on every shard', async (t) => {
  const db = await openBank(t);
  await db.transaction(async (tx) => {
    await add(tx, 1, -95);
    await assert.rejects(tx.query('UPDATE account SET balance = balance - 10'), { code: 'SQLITE_CONSTRAINT_CHECK' });
  });
  assert.deepEqual(await balances(db), [100, 5, 100, 100]);
});

test('savepoints reach shards that join later, and undo DDL', async (t) => {
  const db = await openBank(t);
  await db.transaction(async (tx) => {
    await add(tx, 0, 1);
    await tx.exec('SAVEPOINT outer_one; UPDATE account SET balance = 7 WHERE id = 1; SAVEPOINT inner_one');
    await tx.exec('CREATE TABLE extra (x); RELEASE inner_one; UPDATE account SET balance = 8 WHERE id = 2');
    await tx.query('ROLLBACK TO OUTER_ONE');
    await assert.rejects(tx.query('SELECT * FROM extra'), /no such table/);
    await assert.rejects(tx.query('RELEASE inner_one'), /no such savepoint/);
    await add(tx, 3, 1);
  });
  assert.deepEqual(await balances(db), [101, 100, 100, 101]);
});

test('after OR ROLLBACK on one shard, nothing commits on any', async (t) => {
  const db = await openBank(t);
  const swallowing = db.transaction(async (tx) => {
    await add(tx, 0, 1);
    await tx.query('UPDATE OR ROLLBACK account SET balance = -1 WHERE id = 1').catch(() => {});
  });
  await assert.rejects(swallowing, { code: 'SQLITE_ABORT' });
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('an idle transaction blocks only those that want its keys, even with a scan waiting behind it', async (t) => {
  const db = await openBank(t);
  const idle = await db.begin();
  await add(idle, 0, 1);
  await db.transaction((tx) => Promise.all([add(tx, 2, 1), add(tx, 1, 1)]));
  const scan = balances(db);
  await add(db, 2, 1);
  await db.transaction((tx) => add(tx, 2, 1));
  await assert.rejects(db.query('SELECT * FROM account WHERE id = 0', [], { timeoutMs: 20 }), { code: 'TIMEOUT' });
  await idle.commit();
  assert.deepEqual(await scan, [101, 101, 103, 100]);
});

test('a write that times out behind a lock never runs', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 0, 1);
  await assert.rejects(db.call('deposit', { id: 0, amount: 50 }, { timeoutMs: 20 }), { code: 'TIMEOUT' });
  await holder.commit();
  assert.deepEqual(await balances(db), [101, 100, 100, 100]);
});

test('a transaction left open past its deadline is rolled back', async (t) => {
  const db = await openBank(t);
  const abandoned = await db.begin({ timeoutMs: 500 });
  await add(abandoned, 0, 50).catch(() => {});
  await add(db, 0, 1);
  await assert.rejects(abandoned.commit(), { code: 'TIMEOUT' });
  await abandoned.rollback();
  await assert.rejects(
    db.transaction(() => new Promise(() => {}), { timeoutMs: 20 }),
    { code: 'TIMEOUT' },
  );
  assert.deepEqual(await balances(db), [101, 100, 100, 100]);
});

test('of two in a deadlock across shards, the younger is wounded', async (t) => {
  const db = await openBank(t);
  const [older, younger] = [await db.begin(), await db.begin()];
  await add(older, 0, 1);
  await add(younger, 1, 10);
  const blocked = assert.rejects(add(younger, 0, 10), { code: 'CONFLICT' });
  await add(older, 1, 1);
  await older.commit();
  await blocked;
  await assert.rejects(younger.commit(), { code: 'CONFLICT' });
  assert.deepEqual(await balances(db), [101, 101, 100, 100]);
});

for (const [behaviour, afterConflict] of [
  ['lets the conflict through', (error) => Promise.reject(error)],
  ['swallows the conflict', () => {}],
  ['throws something else', () => Promise.reject(new Error('confused'))],
]) {
  test(`a wounded callback that ${behaviour} runs again`, async (t) => {
    const db = await openBank(t);
    const older = await db.begin();
    const [holding, wounded] = [signal(), signal()];
    let runs = 0;
    const younger = db.transaction(async (tx) => {
      runs++;
      await add(tx, 0, 10);
      holding.fire();
      await wounded.fired;
      await add(tx, 1, 10).catch(afterConflict);
    });
    await holding.fired;
    await add(older, 0, 1);
    await older.commit();
    wounded.fire();
    await younger;
    assert.deepEqual([runs, await balances(db)], [2, [111, 110, 100, 100]]);
  });
}

test('with no retries, a conflict surfaces', async (t) => {
  const db = await openBank(t);
  const older = await db.begin();
  const younger = db.transaction(
    async (tx) => {
      await add(tx, 0, 10);
      await add(older, 0, 1);
    },
    { retries: 0 },
  );
  await assert.rejects(younger, { code: 'CONFLICT' });
});

test('using db inside its own callback is refused, and a transaction is of no use once it has ended', async (t) => {
  const db = await openBank(t);
  let kept;
  let later;
  await db.transaction(async (tx) => {
    kept = tx;
    await add(tx, 0, 1);
    await assert.rejects(add(db, 0, 1), { code: 'MISUSE', message: /Use tx/ });
    await assert.rejects(
      db.transaction(() => {}),
      { code: 'MISUSE' },
    );
    later = new Promise((resolve) => setImmediate(resolve)).then(() => add(db, 1, 1));
  });
  await later;
  await assert.rejects(add(kept, 0, 1), { code: 'MISUSE', message: /has ended/ });
  assert.deepEqual(await balances(db), [101, 101, 100, 100]);
});

test('a table rebuild deletes no child row, inside a transaction or outside', async (t) => {
  const db = await openBank(t);
  await db.exec(`CREATE TABLE tag (note INTEGER REFERENCES note ON DELETE CASCADE);
    INSERT INTO note VALUES (1, 'a'); INSERT INTO tag VALUES (1)`);
  const rebuild = (tx) =>
    tx.exec(`PRAGMA foreign_keys = OFF; CREATE TABLE fresh (id INTEGER PRIMARY KEY, text TEXT NOT NULL);
      INSERT INTO fresh SELECT * FROM note; DROP TABLE note; ALTER TABLE fresh RENAME TO note; PRAGMA foreign_keys = ON`);
  await db.transaction(rebuild);
  await rebuild(db);
  assert.deepEqual((await db.query('SELECT * FROM tag')).rows, [{ note: 1 }]);
  await assert.rejects(db.query('INSERT INTO tag VALUES (2)'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
});
