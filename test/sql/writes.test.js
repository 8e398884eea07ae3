import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openWith, rowsOf, SHOP, SHOP_CONTENTS, Twins } from './twins.js';

const WRITES = {
  'updates and deletes without a key, or with subqueries': `
    UPDATE orders SET total = total + 1 WHERE day > '2024-02' RETURNING id, total;
    UPDATE orders SET total = total - (SELECT min(total) FROM orders);
    UPDATE orders SET total = total - 5;
    UPDATE customer SET city = (SELECT body FROM note WHERE customer = id);
    UPDATE product SET price = (SELECT sum(quantity) FROM line WHERE product = product.id);
    UPDATE note SET body = c.name FROM customer c WHERE c.id = note.customer;
    DELETE FROM orders WHERE id = 6;
    DELETE FROM orders WHERE id IN (SELECT id FROM orders ORDER BY day LIMIT 1) RETURNING *;
    DELETE FROM orders ORDER BY day DESC LIMIT 1;
    DELETE FROM customer WHERE id NOT IN (SELECT referrer FROM customer WHERE referrer NOTNULL)`,
  'updates that move rows, with their children': `
    UPDATE orders SET customer = 2 WHERE id = 1;
    UPDATE orders SET customer = 77 WHERE id = 2;
    UPDATE customer SET id = id + 10 WHERE city = 'Oslo' RETURNING id;
    UPDATE customer SET id = 2 WHERE id = 3;
    UPDATE orders SET id = 3 WHERE id = 4;
    UPDATE orders SET id = 40, customer = NULL WHERE id = 4;
    UPDATE OR REPLACE orders SET id = 3 WHERE id = 5;
    SELECT * FROM line WHERE customer = 2;
    SELECT * FROM line WHERE customer = 14`,
  'ids that are given, which must be unique on all shards': `
    INSERT INTO orders (id, customer) VALUES (3, 1);
    INSERT INTO orders (id, customer) VALUES (20, 1), (20, 2);
    INSERT INTO orders (id, customer) VALUES ('3', 1);
    INSERT INTO orders (id, customer) VALUES (3.0, 1);
    INSERT INTO orders (id, customer) VALUES ('x', 1);
    INSERT OR IGNORE INTO orders (id, customer) VALUES (3, 1), (21, 2);
    INSERT INTO orders (id, customer, total) VALUES (4, 1, 5) ON CONFLICT (id) DO UPDATE SET total = excluded.total RETURNING *;
    REPLACE INTO orders (id, customer) VALUES (3, 1);
    INSERT INTO orders (id, customer) SELECT id + 100, 6 FROM orders;
    SELECT * FROM orders WHERE id = 3`,
  'keys that are expressions, subqueries or NULL': `
    INSERT INTO customer (id, name) VALUES (3 + 4, 'sum'), (CAST('8' AS INT), 'cast'), ('9', 'text'), (10.0, 'real');
    INSERT INTO customer (id, name) VALUES ((SELECT max(id) + 1 FROM customer), 'next');
    INSERT INTO orders (id) VALUES (30);
    INSERT INTO line SELECT customer, id, 4, 1 FROM orders;
    INSERT INTO note SELECT id, name FROM customer;
    WITH RECURSIVE n (i) AS (SELECT 20 UNION ALL SELECT i + 1 FROM n WHERE i < 30) INSERT INTO customer (id) SELECT i FROM n;
    SELECT name FROM customer WHERE id = 9;
    SELECT id FROM orders WHERE customer IS NULL`,
  'changes to a replicated parent': `
    DELETE FROM product WHERE id = 3;
    UPDATE product SET id = 30 WHERE id = 3;
    DELETE FROM product WHERE id = 4;
    INSERT INTO line VALUES (2, 3, 4, 1);
    INSERT INTO product (name) VALUES ('TEA') ON CONFLICT DO UPDATE SET price = 3 RETURNING *;
    DROP TABLE product`,
  'the first error of several rows': `
    INSERT INTO orders (id, customer, total) VALUES (50, 1, 1), (51, 99, 1), (52, 2, -1);
    INSERT INTO orders (id, customer) VALUES (50, 99), (51, 99), (50, 99);
    INSERT INTO customer (id) VALUES (20), (21), (2), ('x');
    INSERT OR FAIL INTO customer (id) VALUES (20), (21), (2), (22)`,
  'changes to the schema': `
    ALTER TABLE orders ADD COLUMN state TEXT NOT NULL DEFAULT 'new';
    ALTER TABLE orders ADD COLUMN size INT DEFAULT 1 CHECK (size < customer);
    ALTER TABLE line RENAME COLUMN customer TO buyer;
    SELECT * FROM line WHERE buyer = 4;
    ALTER TABLE customer DROP COLUMN profile;
    CREATE UNIQUE INDEX one_a_product ON line (buyer, product);
    CREATE UNIQUE INDEX one_a_day ON orders (customer, lower(day)) WHERE total > 0;
    CREATE TABLE totals AS SELECT name, sum(total) AS spent FROM customer c JOIN orders ON customer = c.id GROUP BY c.id;
    CREATE TABLE IF NOT EXISTS totals AS SELECT * FROM orders;
    SELECT * FROM totals;
    SELECT type, name, sql FROM sqlite_schema`,
  'triggers within a key, and beyond it': `
    CREATE TRIGGER priced AFTER INSERT ON line BEGIN
      UPDATE orders SET total = total + new.quantity * (SELECT price FROM product WHERE id = new.product)
        WHERE customer = new.customer AND id = new.orders;
    END;
    CREATE TRIGGER audited AFTER DELETE ON orders BEGIN INSERT INTO note VALUES (old.customer, 'lost ' || old.id); END;
    CREATE TRIGGER thanked AFTER INSERT ON customer BEGIN UPDATE customer SET city = 'thanked' WHERE id = new.referrer; END;
    INSERT INTO line VALUES (1, 1, 4, 2), (2, 3, 1, 1);
    INSERT INTO customer (id, referrer) VALUES (7, 2);
    DELETE FROM customer WHERE id = 4`,
  'writes between virtual and partitioned tables': `
    CREATE VIRTUAL TABLE search USING fts5(name);
    INSERT INTO search (rowid, name) SELECT id, name FROM customer;
    SELECT rowid FROM search('ada*');
    UPDATE customer SET city = 'found' WHERE id IN (SELECT rowid FROM search('ada*'));
    INSERT INTO orders (id, customer) SELECT rowid + 50, rowid FROM search('bob');
    INSERT INTO search (rowid, name) SELECT 7 - id, name FROM customer;
    CREATE TRIGGER searchable AFTER INSERT ON note BEGIN INSERT INTO search VALUES (new.body); END;
    INSERT INTO note SELECT id, city FROM customer ORDER BY id;
    CREATE TABLE found AS SELECT city FROM search('oslo OR cy') JOIN customer ON id = search.rowid;
    SELECT * FROM found;
    SELECT rowid, * FROM search`,
};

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
  const keys = await rowsOf(db, 'INSERT INTO t (n) VALUES (1), (2), (3) RETURNING k');
  keys.push(...(await rowsOf(db, 'INSERT INTO t DEFAULT VALUES RETURNING k')));
  keys.push(...(await rowsOf(db, 'INSERT INTO t VALUES (hex(randomblob(8)), 4) RETURNING k')));
  for (const key of keys) assert.deepEqual(await rowsOf(db, 'SELECT k FROM t WHERE k = ?', key), [key]);
});

test('the last rowid is that of the last row, even if it is 0', async (t) => {
  const db = await openWith(t, SHOP);
  assert.equal((await db.query('INSERT INTO orders (id, customer) VALUES (60, 1), (0, 2)')).lastInsertRowid, 0);
});

test("a table's ON CONFLICT FAIL and a trigger's RAISE(FAIL) keep the earlier rows", async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE t (k INT PRIMARY KEY ON CONFLICT FAIL); PARTITION TABLE t ON (k);
     CREATE TRIGGER no BEFORE INSERT ON t WHEN new.k = 9 BEGIN SELECT RAISE(FAIL, 'nine'); END`,
  );
  await twins.agree(
    'INSERT INTO t VALUES (1), (2), (1), (3); INSERT INTO t VALUES (4), (5), (9), (6); SELECT * FROM t',
  );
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
