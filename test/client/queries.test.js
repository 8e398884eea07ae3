import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open, SprintError } from 'sprintdb';
import { add, balances, openBank } from '../support/bank.js';

test('a query gives rows, columns, changes and the inserted rowid', async (t) => {
  const db = await openBank(t);
  const inserted = await db.query('INSERT INTO note (text) VALUES (:text)', { text: 'hello' });
  assert.deepEqual(inserted, { rows: [], columns: [], changes: 1, lastInsertRowid: 1 });
  assert.deepEqual((await db.query('SELECT * FROM note')).rows, [{ id: 1, text: 'hello' }]);
  const arrays = await db.query('SELECT id, id FROM account WHERE id = ?', [3], { rowMode: 'array' });
  assert.deepEqual([arrays.columns, arrays.rows], [['id', 'id'], [[3, 3]]]);
});

test('values keep their types', async (t) => {
  const db = await openBank(t);
  const values = [null, 'é\0', 5, 1.5, true, 2n ** 62n, 7n, Buffer.from([0, 1])];
  const sql = `SELECT ${values.map((_, index) => `?${index + 1}, typeof(?${index + 1})`).join(', ')}`;
  const [row] = (await db.query(sql, values, { rowMode: 'array' })).rows;
  assert.deepEqual(
    row.filter((_, index) => index % 2 === 0),
    [null, 'é\0', 5, 1.5, 1, 2n ** 62n, 7, Buffer.from([0, 1])],
  );
  assert.equal(row.filter((_, index) => index % 2 === 1).join(), 'null,text,integer,real,integer,integer,integer,blob');
});

test('the values of a template bind, and a column cannot reach the prototype of its row', async (t) => {
  const db = await openBank(t);
  const text = "'); DROP TABLE note; --";
  await db.sql`INSERT INTO note (text) VALUES (${text})`;
  const [row] = (await db.sql`SELECT text AS __proto__ FROM note`).rows;
  assert.deepEqual(Object.entries(row), [['__proto__', text]]);
  await assert.rejects(db.sql('SELECT 1'), { code: 'MISUSE', message: /template tag/ });
});

test('a wrong call is refused with its cause', async (t) => {
  const db = await openBank(t);
  const cases = [
    [() => db.query('SELECT ?, ?', [1, undefined]), /2/],
    [() => db.query('SELECT :when', { when: new Date() }), /when/],
    [() => db.query(5), /must be a string/],
    [() => db.query('BEGIN'), /db\.transaction/],
    [() => db.query('SELECT 1', [], { rowMode: 'list' }), /rowMode/],
    [() => db.query('SELECT 1', [], { timeoutMs: 0 }), /timeoutMs/],
    [() => db.batch([{ sql: 'SELECT 1' }]), /pairs/],
    [() => db.transaction(() => {}, { timeout: 5 }), /no option "timeout"/],
    [() => db.transaction((tx) => tx.query('COMMIT')), /inside a transaction/],
    [() => db.exec('BEGIN; DELETE FROM account'), /without a COMMIT/],
    [() => db.move(2, 'data1'), /no shard 2/],
    [() => db.outcome('nonsense'), /transactionId/],
    [() => open(':memory:', { shard: 2 }), /no option "shard"/],
  ];
  for (const [call, message] of cases) {
    await assert.rejects(
      call,
      (error) => error instanceof SprintError && error.code === 'MISUSE' && message.test(error.message),
    );
  }
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test("SQLite's errors keep their code and message", async (t) => {
  const db = await openBank(t);
  await assert.rejects(add(db, 1, -101), { code: 'SQLITE_CONSTRAINT_CHECK', message: /balance >= 0/ });
  await assert.rejects(db.query('SELECT * FROM missing'), { code: 'SQLITE_ERROR', message: /no such table: missing/ });
});

for (const [where, ids] of [
  ['one shard', [0, 2]],
  ['two shards', [0, 1]],
]) {
  test(`a batch on ${where} is atomic`, async (t) => {
    const db = await openBank(t);
    const move = (amount) =>
      db.batch([
        ['UPDATE account SET balance = balance + ? WHERE id = ? RETURNING balance', [amount, ids[0]]],
        ['UPDATE account SET balance = balance - ? WHERE id = ?', [amount, ids[1]]],
      ]);
    const [first, second] = await move(60);
    assert.deepEqual([first.rows, second.changes], [[{ balance: 160 }], 1]);
    await assert.rejects(move(60), { code: 'SQLITE_CONSTRAINT_CHECK' });
    const after = await balances(db);
    assert.deepEqual(
      ids.map((id) => after[id]),
      [160, 40],
    );
  });
}

test('a batch can create a table, fill it and refer to the rowid that it inserted', async (t) => {
  const db = await openBank(t);
  const results = await db.batch([
    'CREATE TABLE tag (id INTEGER PRIMARY KEY, note INTEGER)',
    "INSERT INTO note VALUES (41, 'first')",
    'INSERT INTO tag (note) VALUES (last_insert_rowid())',
    'SELECT note FROM tag',
  ]);
  assert.deepEqual(results[3].rows, [{ note: 41 }]);
});

test('a script is one transaction unless it says otherwise', async (t) => {
  const db = await openBank(t);
  await assert.rejects(db.exec('CREATE TABLE extra (x); UPDATE account SET balance = -1 WHERE id = 1'));
  await assert.rejects(db.query('SELECT * FROM extra'), /no such table/);
  await db.exec(`
    BEGIN; UPDATE account SET balance = 1 WHERE id = 0; COMMIT;
    BEGIN; UPDATE account SET balance = 2 WHERE id = 1; ROLLBACK;
    UPDATE account SET balance = 3 WHERE id = 2;`);
  assert.deepEqual(await balances(db), [1, 100, 3, 100]);
});

test('parameters are read when the call is made', async (t) => {
  const db = await openBank(t);
  await db.transaction((tx) => {
    const params = [0];
    const writes = [];
    for (; params[0] < 4; params[0]++) writes.push(tx.query('UPDATE account SET balance = id WHERE id = ?', params));
    return Promise.all(writes);
  });
  assert.deepEqual(await balances(db), [0, 1, 2, 3]);
});

test('more requests at once than there are sessions all run', async (t) => {
  const db = await openBank(t);
  await Promise.all(Array.from({ length: 4000 }, (_, index) => add(db, index % 4, 1)));
  assert.deepEqual(await balances(db), [1100, 1100, 1100, 1100]);
});

test('locate and status tell where things are', async (t) => {
  const db = await openBank(t);
  assert.deepEqual(await Promise.all([0, 1, '3', 4].map((id) => db.locate('account', id))), [0, 1, 1, 0]);
  assert.equal(await db.locate('note', 1), 0);
  const { termination, shards } = await db.status();
  assert.deepEqual([termination, shards.map(({ id }) => id)], ['coordinated', [0, 1]]);
});

test('close waits for the calls in progress, rolls back what is left open, and refuses more', async (t) => {
  const db = await openBank(t);
  const forgotten = await db.begin();
  await add(forgotten, 0, 1);
  const waiting = add(db, 0, 5);
  await db.close();
  assert.equal((await waiting).changes, 1);
  await assert.rejects(forgotten.commit(), /closed/);
  await assert.rejects(db.query('SELECT 1'), { code: 'MISUSE', message: /closed/ });
});
