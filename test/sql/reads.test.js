import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openWith, rowsOf, SHOP, stepsOf, Twins } from './twins.js';

const QUERIES = {
  'aggregates over all shards': `
    SELECT avg(total), sum(total), total(total), count(total), min(day), max(day), count(*) FROM orders;
    SELECT avg(total), sum(total), count(*), max(id) FROM orders WHERE id < 0;
    SELECT count(DISTINCT total), sum(DISTINCT total), count(DISTINCT customer) FROM orders;
    SELECT substr(day, 1, 7) AS month, round(avg(total), 2) FROM orders GROUP BY month HAVING count(*) > 2 ORDER BY 1;
    SELECT name, max(referrer) FROM customer;
    SELECT min(name), max(name), max(name COLLATE BINARY) FROM customer;
    SELECT city, group_concat(name, '|' ORDER BY id DESC), json_group_array(id ORDER BY id) FROM customer GROUP BY city;
    SELECT count(*) FILTER (WHERE total > 5), median(total) FROM orders;
    SELECT city, count(*) FROM customer GROUP BY 1 ORDER BY count(*) DESC, city NULLS LAST;
    SELECT sum(9223372036854775807) FROM customer`,
  'order, limits and collations': `
    SELECT name FROM customer ORDER BY name;
    SELECT name FROM customer ORDER BY name COLLATE BINARY DESC LIMIT 3 OFFSET 2;
    SELECT id FROM orders ORDER BY total DESC NULLS FIRST, id LIMIT 2, 3;
    SELECT DISTINCT city FROM customer ORDER BY 1;
    SELECT id FROM orders WHERE (day, id) > ('2024-02-01', 2) ORDER BY day, id LIMIT 2;
    SELECT id FROM orders ORDER BY id LIMIT (SELECT count(*) FROM product);
    SELECT id FROM orders ORDER BY id LIMIT 'x';
    SELECT id FROM orders ORDER BY id LIMIT 1.5;
    SELECT id FROM orders ORDER BY id LIMIT NULL;
    SELECT id FROM orders ORDER BY id LIMIT 9223372036854775807 OFFSET 5`,
  joins: `
    SELECT p.name, sum(quantity) FROM product p LEFT JOIN line ON line.product = p.id GROUP BY p.id;
    SELECT p.name FROM product p WHERE NOT EXISTS (SELECT 1 FROM line WHERE product = p.id);
    SELECT c.name, r.name FROM customer c LEFT JOIN customer r ON r.id = c.referrer;
    SELECT * FROM customer FULL JOIN note ON note.customer = customer.id;
    SELECT * FROM orders NATURAL JOIN note;
    SELECT * FROM line RIGHT JOIN note USING (customer);
    SELECT o.id, quantity FROM orders o JOIN line l ON l.orders = o.id;
    SELECT c.id, o.id, quantity FROM customer c LEFT JOIN (orders o JOIN line l ON l.orders = o.id) ON o.customer = c.id;
    SELECT c.id, tag.value FROM customer c, json_each(c.profile, '$.tags') tag;
    SELECT main.customer.name FROM main.customer INDEXED BY by_city WHERE city = 'Oslo' ORDER BY 1`,
  'subqueries, common tables and compounds': `
    SELECT id FROM orders WHERE total > (SELECT avg(total) FROM orders);
    SELECT name, (SELECT count(*) FROM customer r WHERE r.referrer = c.id) FROM customer c;
    SELECT id FROM customer WHERE id NOT IN (SELECT customer FROM orders);
    SELECT id FROM customer WHERE id IN (SELECT value FROM json_each('[1, "2", 9]'));
    SELECT * FROM (SELECT (SELECT min(id) FROM orders), city FROM customer x JOIN customer y USING (city));
    WITH RECURSIVE up AS (SELECT * FROM customer WHERE id = 5 UNION ALL SELECT c.* FROM customer c JOIN up ON c.id = up.referrer)
      SELECT name FROM up;
    WITH orders AS (SELECT 1 AS customer) SELECT * FROM orders JOIN customer ON id = customer;
    SELECT id FROM customer EXCEPT SELECT customer FROM orders UNION SELECT id * 10 FROM product ORDER BY id DESC;
    SELECT json_group_array(json_object('id', id, 'orders', (SELECT json_group_array(total) FROM orders WHERE customer = c.id)))
      FROM (SELECT id FROM customer ORDER BY id LIMIT 3) c;
    VALUES ((SELECT count(*) FROM orders), 1)`,
  'windows and views': `
    SELECT id, sum(total) OVER (ORDER BY id), lag(day) OVER (PARTITION BY customer ORDER BY id) FROM orders;
    SELECT id, rank() OVER w FROM orders WINDOW w AS (ORDER BY total DESC);
    SELECT *, count(*) OVER () FROM customer ORDER BY id LIMIT 2;
    SELECT * FROM spending;
    SELECT name, spent FROM customer JOIN spending ON customer = id WHERE spent > 1 ORDER BY spent`,
  'names of columns, and mistakes': `
    SELECT rowid, ID, customer.NAME, id  +  1, "city", 'x' FROM customer ORDER BY 1;
    SELECT id, id, count( * ) FROM customer GROUP BY id;
    SELECT (SELECT  max(id) FROM orders), date('now') > '2000' FROM customer ORDER BY 1;
    SELECT nothing FROM customer ORDER BY 1;
    SELECT id FROM customer, orders;
    SELECT * FROM customer, nowhere;
    SELECT nonsense(id) FROM customer;
    SELECT id FROM customer ORDER BY 3;
    SELEC 1`,
  'virtual tables beside partitioned ones': `
    SELECT name FROM customer WHERE id IN (SELECT rowid FROM search WHERE search MATCH 'tea');
    SELECT name, highlight(search, 0, '[', ']'), rank FROM search JOIN customer ON id = search.rowid WHERE search MATCH 'tea OR late';
    SELECT name FROM search('payer') JOIN customer ON id = search.rowid;
    SELECT name FROM area JOIN customer USING (id) WHERE west < 3;
    SELECT count(*), (SELECT count(*) FROM SEARCH) FROM search, customer`,
};

const EXTRAS = `
  CREATE INDEX by_city ON customer (city);
  CREATE VIRTUAL TABLE search USING fts5(body);
  INSERT INTO search (rowid, body) SELECT customer, body FROM note;
  CREATE VIRTUAL TABLE area USING rtree(id, west, east);
  INSERT INTO area VALUES (1, 0, 1), (2, 2, 3), (3, 4, 5)`;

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
