import assert from 'node:assert/strict';
import { test } from 'node:test';
import { EXTRAS, QUERIES, SHOP } from './shop.js';
import { openWith, rowsOf, stepsOf, Twins } from './twins.js';

for (const [subject, queries] of Object.entries(QUERIES)) {
  test(`as in one SQLite: ${subject}`, async (t) => {
    await (await Twins.open(t, SHOP + EXTRAS)).agree(queries);
  });
}

test("5, 5.0 and '5' find what SQLite would compare them equal to, whatever the key's type", async (t) => {
  const types = ['INTEGER', 'TEXT', 'REAL', 'BLOB', 'TEXT COLLATE NOCASE', 'TEXT COLLATE RTRIM'];
  const values = [
    '5',
    '5.0',
    "'5'",
    "'5.0'",
    "' 5'",
    "'5e0'",
    "x'35'",
    "'ab'",
    "'AB'",
    "'ab '",
    '-0.0',
    '1e999',
    'NULL',
  ];
  const tables = types.map(
    (type, n) =>
      `CREATE TABLE t${n} (k ${type}); PARTITION TABLE t${n} ON (k); INSERT INTO t${n} VALUES (${values.join('), (')});`,
  );
  const twins = await Twins.open(t, tables.join(''), { shards: 5 });
  for (const n of types.keys()) {
    await twins.agree(
      ...values.map((value) => `SELECT quote(k) FROM t${n} WHERE k IS ${value}`),
      ...[5, 5n, '5', 5.5].map((value) => [`SELECT quote(k) FROM t${n} WHERE k = ?`, [value]]),
      `SELECT quote(x.k), quote(y.k) FROM t${n} x JOIN t${(n + 1) % types.length} y ON x.k = y.k`,
    );
  }
});

test('EXPLAIN shows the shards that a statement visits, and what it gathers', async (t) => {
  const db = await openWith(t, SHOP);
  const plans = {
    'SELECT * FROM product': ['run any'],
    'SELECT * FROM note': ['run 0'],
    'SELECT * FROM customer c JOIN orders o ON o.customer = c.id WHERE c.id = 4': ['run 1'],
    'SELECT * FROM spending WHERE customer = 2': ['run 2'],
    'SELECT * FROM orders WHERE customer IN (1, 2)': ['run 1, 2'],
    'SELECT * FROM orders WHERE id = 3': ['run 0, 1, 2'],
    'SELECT day, avg(total) FROM orders GROUP BY day': ['push down 0, 1, 2', 'finish client'],
    'SELECT * FROM customer c JOIN customer r ON r.id = c.referrer WHERE c.id = 2': [
      'gather 2',
      'gather 0, 1, 2',
      'finish client',
    ],
    'INSERT INTO orders (customer) VALUES (2)': ['run 2'],
    'INSERT INTO orders (id, customer) VALUES (50, 2)': ['check 0, 1, 2', 'insert 2'],
    'UPDATE product SET price = 1': ['run 0', 'copy 1, 2'],
    'DELETE FROM orders WHERE total > 1': ['run 0, 1, 2'],
  };
  for (const [sql, steps] of Object.entries(plans)) assert.deepEqual(await stepsOf(db, sql), steps, sql);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM orders'), [[8]]);
  assert.match(String(await rowsOf(db, 'EXPLAIN QUERY PLAN SELECT * FROM orders WHERE id = ?', [1])), /PRIMARY KEY/);
});

test('all shards see one present', async (t) => {
  const db = await openWith(t, SHOP);
  await db.query("UPDATE orders SET day = strftime('%Y-%m-%d %H:%M:%f', 'now')");
  assert.deepEqual(await rowsOf(db, "SELECT count(DISTINCT day), count(DISTINCT julianday('now')) FROM orders"), [
    [1, 1],
  ]);
});
