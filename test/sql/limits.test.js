import assert from 'node:assert/strict';
import { test } from 'node:test';
import { procedure } from './checkout.js';
import { SHOP } from './shop.js';
import { openWith, rowsOf } from './twins.js';

const numbers = (count) => `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${count})`;

test('past a limit a statement fails with LIMIT, and the next one runs', async (t) => {
  const db = await openWith(t, SHOP);
  const doubling = Array.from({ length: 30 }, (_, n) => `c${n + 1} AS (SELECT 1 FROM c${n}, c${n} x)`);
  for (const [sql, message] of [
    [`SELECT '${'x'.repeat(2 ** 26)}'`, /characters/],
    [`SELECT 1${' + 1'.repeat(1001)}`, /nests deeper/],
    [`SELECT ${'('.repeat(20_000)}1${')'.repeat(20_000)}`, /nests deeper/],
    [`${'SELECT * FROM ('.repeat(210)}SELECT * FROM customer${')'.repeat(210)}`, /inside each other/],
    [`WITH c0 AS (SELECT * FROM customer), ${doubling} SELECT * FROM c30`, /SELECTs/],
    ['SELECT zeroblob(45000000) FROM customer ORDER BY name', /gather.*256 MB/],
    ['SELECT ?32767', /parameters/],
    ['INSERT INTO note VALUES (1, zeroblob(40000000))', /row.*32 MB/],
    [`${numbers(-1)} SELECT zeroblob(10000000) FROM n`, /result.*128 MB/],
    [`${numbers(-1)} SELECT zeroblob(10000000) FROM n, (SELECT count(*) FROM customer)`, /result.*128 MB/],
  ]) {
    await assert.rejects(db.query(sql), { code: 'LIMIT', message }, sql.slice(0, 60));
  }
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM note'), [[3]]);
});

test('text that SQLite would read as some other text is refused', async (t) => {
  const db = await openWith(t, 'CREATE TABLE "😀" (a)');
  for (const name of ['a\0b', '\ud83d', 'a\ude00']) {
    await assert.rejects(db.query(`CREATE TABLE "${name}" (a)`), { code: 'MISUSE', message: /NUL|surrogate/ });
  }
  assert.deepEqual(await rowsOf(db, 'SELECT name FROM sqlite_schema'), [['😀']]);
});

test('a runaway statement ends with TIMEOUT, on a shard or in the client, and leaves nothing', async (t) => {
  const db = await openWith(t, `${SHOP} ${numbers(900)} INSERT INTO customer (id) SELECT i + 10 FROM n`);
  const crossed = 'customer a, customer b, customer c, customer d, customer e';
  for (const sql of [
    `${numbers(-1)} SELECT count(*) FROM n`,
    `${numbers(-1)} SELECT count(*) FROM customer CROSS JOIN n`,
    `SELECT count(*) FROM ${crossed}`,
    `UPDATE customer SET id = -id WHERE (SELECT count(*) FROM ${crossed}) > 0`,
    `${numbers(-1)} INSERT INTO customer (id) SELECT i FROM n WHERE i < 0`,
    `CREATE TABLE made AS SELECT count(*) FROM ${crossed}`,
    `CREATE TABLE made AS ${numbers(-1)} SELECT (SELECT count(*) FROM n)`,
    `CREATE TABLE made AS ${numbers(-1)} SELECT * FROM customer, (SELECT count(*) FROM n)`,
  ]) {
    await assert.rejects(db.query(sql, [], { timeoutMs: 150 }), { code: 'TIMEOUT' }, sql);
    assert.deepEqual(await rowsOf(db, 'SELECT count(*), min(id) FROM customer'), [[906, 1]]);
  }
});

test("a procedure's statements may be anything that stays with its key", async (t) => {
  const run = procedure({ key: ({ key }) => key, run: (shard, { sql, key }) => shard.run(sql, { key }).changes });
  const db = await openWith(t, SHOP, { procedures: { run } });
  for (const sql of [
    'SELECT * FROM orders WHERE customer = :key AND total = (SELECT max(total) FROM orders WHERE customer = :key)',
    'SELECT (SELECT count(*) FROM orders WHERE customer = c.id) FROM customer c WHERE id = :key',
    'SELECT * FROM spending WHERE customer = :key',
    'SELECT * FROM line JOIN product ON product.id = product LEFT JOIN orders USING (customer) WHERE customer = :key',
    'WITH mine AS (SELECT * FROM orders WHERE customer = :key) SELECT id FROM mine UNION SELECT id FROM product',
    'UPDATE orders SET total = (SELECT sum(quantity) FROM line WHERE line.customer = orders.customer) WHERE customer = :key',
    'UPDATE orders SET total = t.n FROM (SELECT orders, count(*) AS n FROM line WHERE customer = :key GROUP BY 1) t WHERE customer = :key AND id = t.orders',
    'INSERT INTO orders (customer, total) VALUES (:key, (SELECT count(*) FROM orders WHERE customer = :key))',
    'INSERT INTO line SELECT customer, id, 1, 1 FROM orders WHERE customer = :key',
    'INSERT INTO line SELECT :key, max(id), 1, 1 FROM orders WHERE customer = :key',
    'INSERT INTO customer (id, name) VALUES (:key, 1) ON CONFLICT DO UPDATE SET name = excluded.name',
    'DELETE FROM orders WHERE customer = :key AND id IN (SELECT orders FROM line WHERE customer = :key LIMIT 1)',
    'DELETE FROM customer WHERE id = :key',
  ]) {
    await assert.doesNotReject(db.call('run', { sql, key: 4 }), sql);
  }
  for (const [sql, message] of [
    ['SELECT * FROM orders WHERE customer = :key + 3', /uses the key 4/],
    ['SELECT * FROM orders WHERE customer = :key AND total > (SELECT avg(total) FROM orders)', /could stray/],
    ['UPDATE orders SET customer = 2 WHERE customer = :key', /uses the key 2/],
    ['INSERT INTO orders (id, customer) VALUES (70, :key)', /checked on every shard/],
    ['UPDATE product SET price = :key', /replicated/],
  ]) {
    await assert.rejects(db.call('run', { sql, key: 1 }), { code: 'UNSUPPORTED', message }, sql);
  }
});
