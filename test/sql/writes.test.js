import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SHOP, SHOP_CONTENTS, WRITES } from './shop.js';
import { openWith, rowsOf, Twins } from './twins.js';

for (const [subject, writes] of Object.entries(WRITES)) {
  test(`as in one SQLite: ${subject}`, async (t) => {
    await (await Twins.open(t, SHOP)).agree(writes, SHOP_CONTENTS);
  });
}

test('generated ids are unique across shards, also beside given ones', async (t) => {
  const db = await openWith(t, SHOP);
  const add = async (customer) =>
    (await db.query('INSERT INTO orders (customer) VALUES (?)', [customer])).lastInsertRowid;
  const ids = await Promise.all([1, 2, 3, 1, 2, 3].map(add));
  const next = Math.max(...ids) + 1;
  await db.query('INSERT INTO orders (id, customer) VALUES (?, 1), (?, 1), (?, 1)', [next, next + 1, next + 2]);
  ids.push(...(await Promise.all([1, 2, 3].map(add))));
  ids.push(...(await rowsOf(db, 'INSERT INTO orders (customer) SELECT id FROM customer RETURNING id')).flat());
  assert.deepEqual(await rowsOf(db, 'SELECT count(*), count(DISTINCT id) FROM orders'), [[26, 26]]);
  for (const id of ids) assert.equal((await rowsOf(db, 'SELECT 1 FROM orders WHERE id = ?', [id])).length, 1);
});

test('a parent, its order and its lines are added with the ids that were generated', async (t) => {
  const db = await openWith(t, SHOP);
  await db.transaction(async (tx) => {
    const { lastInsertRowid: customer } = await tx.sql`INSERT INTO customer (name) VALUES ('Gus')`;
    await tx.sql`INSERT INTO orders (customer) VALUES (last_insert_rowid())`;
    await tx.sql`INSERT INTO line VALUES (${customer}, last_insert_rowid(), 1, 3)`;
  });
  const joined = 'customer c JOIN orders o ON o.customer = c.id JOIN line ON line.orders = o.id';
  assert.deepEqual(await rowsOf(db, `SELECT quantity FROM ${joined} WHERE name = 'Gus'`), [[3]]);
});

test('of two transactions that give one id to different keys, one fails', async (t) => {
  const db = await openWith(t, SHOP);
  const results = await Promise.allSettled(
    [1, 2, 3].map((key) => db.sql`INSERT INTO orders (id, customer) VALUES (99, ${key})`),
  );
  assert.deepEqual(results.map(({ reason }) => reason?.code).sort(), [
    'SQLITE_CONSTRAINT_PRIMARYKEY',
    'SQLITE_CONSTRAINT_PRIMARYKEY',
    undefined,
  ]);
});

test('a key that is a random default is drawn once, and its row is found by it', async (t) => {
  const db = await openWith(
    t,
    'CREATE TABLE t (k TEXT PRIMARY KEY DEFAULT (hex(randomblob(8))), n); PARTITION TABLE t ON (k)',
  );
  const keys = [];
  for (const rows of [
    '(n) VALUES (1)',
    '(n) VALUES (1), (2)',
    '(n) SELECT 1',
    'DEFAULT VALUES',
    'VALUES (random(), 1)',
  ]) {
    // A key that is drawn twice lands on the right shard one time in three.
    for (let round = 0; round < 15; round++) keys.push(...(await rowsOf(db, `INSERT INTO t ${rows} RETURNING k`)));
  }
  for (const key of keys) assert.deepEqual(await rowsOf(db, 'SELECT k FROM t WHERE k = ?', key), [key]);
});

test('the last rowid is that of the last row, even if it is 0', async (t) => {
  const db = await openWith(t, SHOP);
  assert.equal((await db.query('INSERT INTO orders (id, customer) VALUES (60, 1), (0, 2)')).lastInsertRowid, 0);
  await db.query('DELETE FROM orders WHERE id = 0');
  const upsert = 'INSERT INTO orders (id, customer) VALUES (61, 1), (0, 2) ON CONFLICT DO UPDATE SET total = 0';
  assert.equal((await db.query(upsert)).lastInsertRowid, 0);
});

test("the connection's counters give SQLite's answer in a trigger and in RETURNING, or are refused", async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE t (a); CREATE TABLE log (a); INSERT INTO t VALUES (1), (2);
    CREATE TRIGGER i AFTER INSERT ON t BEGIN INSERT INTO log VALUES (last_insert_rowid()); END;
    CREATE TRIGGER u AFTER UPDATE ON t BEGIN INSERT INTO log VALUES (0); INSERT INTO log VALUES (last_insert_rowid()); END`,
  );
  await twins.agree('INSERT INTO t VALUES (3); UPDATE t SET a = 0; SELECT * FROM log');
  const refused = (sql, message) => assert.rejects(twins.db.query(sql), { code: 'UNSUPPORTED', message });
  await refused('INSERT INTO t VALUES (4) RETURNING last_insert_rowid()', /last_insert_rowid/);
  for (const name of ['changes', 'total_changes', 'last_insert_rowid']) {
    await twins.db.exec(
      `DROP TRIGGER IF EXISTS d; CREATE TRIGGER d AFTER DELETE ON t BEGIN INSERT INTO log VALUES (${name}()); END`,
    );
    await refused('DELETE FROM t', new RegExp(`A trigger.*${name}`));
  }
});

test("a table's ON CONFLICT FAIL and a trigger's RAISE(FAIL) keep the earlier rows", async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE t (k INT PRIMARY KEY ON CONFLICT FAIL); PARTITION TABLE t ON (k);
     CREATE TRIGGER no BEFORE INSERT ON t WHEN new.k = 9 BEGIN SELECT RAISE(FAIL, 'nine'); END`,
  );
  await twins.agree(`
    /* fails: UNIQUE */ INSERT INTO t VALUES (1), (2), (1), (3);
    /* fails: nine */ INSERT INTO t VALUES (4), (5), (9), (6);
    SELECT * FROM t`);
});

test('a ROLLBACK that SQLite would not have reached leaves the transaction open', async (t) => {
  const db = await openWith(
    t,
    `CREATE TABLE t (k INT CHECK (k <> 1)); PARTITION TABLE t ON (k);
     CREATE TRIGGER no BEFORE INSERT ON t WHEN new.k = 2 BEGIN SELECT RAISE(ROLLBACK, 'two'); END`,
  );
  await db.transaction(async (tx) => {
    await tx.query('INSERT INTO t VALUES (5)');
    await assert.rejects(tx.query('INSERT INTO t VALUES (1), (2)'), { code: 'SQLITE_CONSTRAINT_CHECK' });
  });
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM t'), [[5]]);
});
