// A small shop, and statements on it by subject.

/** Customers by their id, their orders and lines beside them, and products everywhere. */
export const SHOP = `
  CREATE TABLE product (id INTEGER PRIMARY KEY, name TEXT COLLATE NOCASE UNIQUE, price REAL);
  CREATE TABLE customer (id INTEGER PRIMARY KEY, name TEXT COLLATE NOCASE, city TEXT, referrer INT, profile TEXT);
  CREATE TABLE orders (
    id INTEGER PRIMARY KEY, customer INTEGER REFERENCES customer ON DELETE CASCADE ON UPDATE CASCADE,
    day TEXT DEFAULT '2024-01-01', total REAL CHECK (total >= 0), UNIQUE (customer, id)
  );
  CREATE TABLE line (
    customer INTEGER, orders INTEGER, product INTEGER REFERENCES product ON UPDATE CASCADE, quantity INTEGER,
    FOREIGN KEY (customer, orders) REFERENCES orders (customer, id) ON DELETE CASCADE ON UPDATE CASCADE
  );
  CREATE TABLE note (customer INTEGER, body TEXT);
  CREATE VIEW spending AS SELECT customer, sum(total) AS spent, count(*) FROM orders GROUP BY customer;
  PARTITION TABLE customer ON (id);
  PARTITION TABLE orders ON (customer);
  PARTITION TABLE line ON (customer);
  REPLICATE TABLE product;
  INSERT INTO product VALUES (1, 'Tea', 2.5), (2, 'jam', 4), (3, 'Salt', NULL), (4, 'Oil', 9.1);
  INSERT INTO customer VALUES
    (1, 'Ada', 'Oslo', NULL, '{"tags":["a","b"]}'), (2, 'bob', 'Lima', 1, '{"tags":["b"]}'), (3, 'Cy', NULL, 1, NULL),
    (4, 'ADAM', 'Oslo', 2, '{}'), (5, 'Eve', 'Pune', 4, '{"tags":[]}'), (6, 'Fay', 'Lima', NULL, NULL);
  INSERT INTO orders VALUES
    (1, 1, '2024-01-05', 10.1), (2, 1, '2024-02-01', 20.2), (3, 2, '2024-01-09', 0.3), (4, 3, '2024-03-02', NULL),
    (5, 4, '2024-02-11', 20.2), (6, 4, '2024-02-12', 7), (7, 4, '2024-03-01', 1.5), (8, NULL, '2024-03-03', 3);
  INSERT INTO line VALUES (1, 1, 1, 2), (1, 1, 2, 1), (1, 2, 2, 5), (2, 3, 3, 1), (4, 5, 1, 8), (4, 6, 3, NULL);
  INSERT INTO note VALUES (1, 'late payer'), (5, 'likes tea'), (9, 'gone');
`;

export const SHOP_CONTENTS = ['product', 'customer', 'orders', 'line', 'note']
  .map((name) => `SELECT * FROM ${name}`)
  .join(';');

export const QUERIES = {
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
    /* fails: integer overflow */ SELECT sum(9223372036854775807) FROM customer`,
  'order, limits and collations': `
    SELECT name FROM customer ORDER BY name;
    SELECT name FROM customer ORDER BY name COLLATE BINARY DESC LIMIT 3 OFFSET 2;
    SELECT id FROM orders ORDER BY total DESC NULLS FIRST, id LIMIT 2, 3;
    SELECT DISTINCT city FROM customer ORDER BY 1;
    SELECT id FROM orders WHERE (day, id) > ('2024-02-01', 2) ORDER BY day, id LIMIT 2;
    SELECT id FROM orders ORDER BY id LIMIT (SELECT count(*) FROM product);
    /* fails: datatype mismatch */ SELECT id FROM orders ORDER BY id LIMIT 'x';
    /* fails: datatype mismatch */ SELECT id FROM orders ORDER BY id LIMIT 1.5;
    /* fails: datatype mismatch */ SELECT id FROM orders ORDER BY id LIMIT NULL;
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
    /* fails: no such column */ SELECT missing FROM customer ORDER BY 1;
    /* fails: ambiguous */ SELECT id FROM customer, orders;
    /* fails: no such table */ SELECT * FROM customer, nowhere;
    /* fails: no such function */ SELECT nonsense(id) FROM customer;
    /* fails: out of range */ SELECT id FROM customer ORDER BY 3;
    /* fails: syntax error */ SELEC 1`,
  'virtual tables beside partitioned ones': `
    SELECT name FROM customer WHERE id IN (SELECT rowid FROM search WHERE search MATCH 'tea');
    SELECT name, highlight(search, 0, '[', ']'), rank FROM search JOIN customer ON id = search.rowid WHERE search MATCH 'tea OR late';
    SELECT name FROM search('payer') JOIN customer ON id = search.rowid;
    SELECT name FROM area JOIN customer USING (id) WHERE west < 3;
    SELECT count(*), (SELECT count(*) FROM SEARCH) FROM search, customer`,
};

/** What `QUERIES` need besides. */
export const EXTRAS = `
  CREATE INDEX by_city ON customer (city);
  CREATE VIRTUAL TABLE search USING fts5(body);
  INSERT INTO search (rowid, body) SELECT customer, body FROM note;
  CREATE VIRTUAL TABLE area USING rtree(id, west, east);
  INSERT INTO area VALUES (1, 0, 1), (2, 2, 3), (3, 4, 5)`;

export const WRITES = {
  'updates and deletes without a key, or with subqueries': `
    UPDATE orders SET total = total + 1 WHERE day > '2024-02' RETURNING id, total;
    UPDATE orders SET total = total - (SELECT min(total) FROM orders);
    /* fails: CHECK */ UPDATE orders SET total = total - 5;
    UPDATE customer SET city = (SELECT body FROM note WHERE customer = id);
    UPDATE product SET price = (SELECT sum(quantity) FROM line WHERE product = product.id);
    UPDATE note SET body = c.name FROM customer c WHERE c.id = note.customer;
    DELETE FROM orders WHERE id = 6;
    DELETE FROM orders WHERE id IN (SELECT id FROM orders ORDER BY day LIMIT 1) RETURNING *;
    DELETE FROM orders ORDER BY day DESC LIMIT 1;
    DELETE FROM customer WHERE id NOT IN (SELECT referrer FROM customer WHERE referrer NOTNULL)`,
  'updates that move rows, with their children': `
    UPDATE orders SET customer = 2 WHERE id = 1;
    /* fails: FOREIGN KEY */ UPDATE orders SET customer = 77 WHERE id = 2;
    UPDATE customer SET id = id + 10 WHERE city = 'Oslo' RETURNING id;
    /* fails: UNIQUE */ UPDATE customer SET id = 2 WHERE id = 3;
    /* fails: UNIQUE */ UPDATE orders SET id = 3 WHERE id = 4;
    UPDATE orders SET id = 40, customer = NULL WHERE id = 4;
    UPDATE OR REPLACE orders SET id = 3 WHERE id = 5;
    SELECT * FROM line WHERE customer = 2;
    SELECT * FROM line WHERE customer = 14`,
  'ids that are given, which must be unique on all shards': `
    /* fails: UNIQUE */ INSERT INTO orders (id, customer) VALUES (3, 1);
    /* fails: UNIQUE */ INSERT INTO orders (id, customer) VALUES (20, 1), (20, 2);
    /* fails: UNIQUE */ INSERT INTO orders (id, customer) VALUES ('3', 1);
    /* fails: UNIQUE */ INSERT INTO orders (id, customer) VALUES (3.0, 1);
    /* fails: datatype mismatch */ INSERT INTO orders (id, customer) VALUES ('x', 1);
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
  'a column that is named twice': `
    /* fails: UNIQUE */ INSERT INTO customer (id, id) VALUES (7, 2);
    INSERT INTO customer (id, name, name, id) VALUES (7, 'first', 'second', 8);
    INSERT INTO orders (customer, customer, id) VALUES (1, 2, 20), (2, 3, 21);
    UPDATE orders SET (customer, customer) = (1, 2) WHERE id = 4;
    SELECT * FROM customer WHERE id = 8;
    SELECT * FROM orders WHERE customer = 2`,
  'changes to a replicated parent': `
    /* fails: FOREIGN KEY */ DELETE FROM product WHERE id = 3;
    UPDATE product SET id = 30 WHERE id = 3;
    DELETE FROM product WHERE id = 4;
    /* fails: FOREIGN KEY */ INSERT INTO line VALUES (2, 3, 4, 1);
    INSERT INTO product (name) VALUES ('TEA') ON CONFLICT DO UPDATE SET price = 3 RETURNING *;
    /* fails: FOREIGN KEY */ DROP TABLE product`,
  'the first error of several rows': `
    /* fails: CHECK */ INSERT INTO orders (id, customer, total) VALUES (50, 1, 1), (51, 99, 1), (52, 2, -1);
    /* fails: UNIQUE */ INSERT INTO orders (id, customer) VALUES (50, 99), (51, 99), (50, 99);
    /* fails: UNIQUE */ INSERT INTO customer (id) VALUES (20), (21), (2), ('x');
    /* fails: UNIQUE */ INSERT OR FAIL INTO customer (id) VALUES (20), (21), (2), (22)`,
  'changes to the schema': `
    ALTER TABLE orders ADD COLUMN state TEXT NOT NULL DEFAULT 'new';
    /* fails: CHECK */ ALTER TABLE orders ADD COLUMN size INT DEFAULT 1 CHECK (size < customer);
    ALTER TABLE line RENAME COLUMN customer TO buyer;
    SELECT * FROM line WHERE buyer = 4;
    ALTER TABLE customer DROP COLUMN profile;
    /* fails: UNIQUE */ CREATE UNIQUE INDEX one_a_product ON line (buyer, product);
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
    /* fails: PRIMARYKEY */ INSERT INTO search (rowid, name) SELECT 7 - id, name FROM customer;
    CREATE TRIGGER searchable AFTER INSERT ON note BEGIN INSERT INTO search VALUES (new.body); END;
    INSERT INTO note SELECT id, city FROM customer ORDER BY id;
    CREATE TABLE found AS SELECT city FROM search('oslo OR cy') JOIN customer ON id = search.rowid;
    SELECT * FROM found;
    SELECT rowid, * FROM search`,
};
