// Statements for which an inference about keys, filters or values looks right and is not.

import { test } from 'node:test';
import { Twins } from './twins.js';

test('a write finds the rows that its own new values lead to', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE next (a INT, b INT); CREATE TABLE c (id INTEGER PRIMARY KEY, k INT, v INT); PARTITION TABLE c ON (k);
    INSERT INTO next VALUES (1, 2), (2, 3), (3, 4), (5, 6), (7, 8), (9, 10), (11, 12);
    INSERT INTO c VALUES (1, 1, 1), (2, 1, NULL), (3, 1, NULL), (4, 1, NULL)`,
  );
  const joined = '(SELECT sum(b) FROM c x JOIN next ON a = x.v WHERE x.k = 1)';
  await twins.agree(`
    UPDATE c SET v = (SELECT b FROM c x JOIN next ON a = x.v WHERE x.k = 1 AND x.id = c.id - 1) WHERE k = 1 AND id > 1;
    SELECT * FROM c;
    INSERT INTO c VALUES (5, 1, 5) RETURNING ${joined};
    UPDATE c SET v = 7 WHERE k = 1 AND id = 5 RETURNING ${joined};
    UPDATE c SET v = 9 WHERE k = 1 AND id = 5 RETURNING (SELECT b FROM next WHERE a = c.v);
    INSERT INTO c VALUES (5, 1, 0) ON CONFLICT DO UPDATE SET v = 11 RETURNING ${joined}`);
});

test('a row of an INSERT sees what the conflicts of earlier rows have cascaded to', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE p (k INTEGER PRIMARY KEY, n); CREATE TABLE c (k INT REFERENCES p ON DELETE CASCADE);
    PARTITION TABLE p ON (k); PARTITION TABLE c ON (k); INSERT INTO p VALUES (1, 0), (2, 0); INSERT INTO c VALUES (1), (2)`,
  );
  await twins.agree('REPLACE INTO p VALUES (1, 0), (3, (SELECT count(*) FROM c)); SELECT * FROM p; SELECT * FROM c');
});

test("a condition on a subquery's groups says nothing of the rows in them", async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE m (s INT, r INT, name TEXT, at INT); PARTITION TABLE m ON (s);
    INSERT INTO m VALUES (1, 1, 'a', 10), (2, 1, 'A', 20), (2, 2, 'A', 5), (3, 2, 'a', 1)`,
  );
  const byName = 'SELECT name, max(at), group_concat(at ORDER BY at), name COLLATE NOCASE AS folded FROM m GROUP BY';
  for (const term of ['name COLLATE NOCASE', '1 COLLATE NOCASE', 'folded', '4']) {
    for (const name of ['a', 'A']) await twins.agree(`SELECT * FROM (${byName} ${term}) WHERE name = '${name}'`);
  }
  await twins.agree(`
    SELECT * FROM (SELECT s, r, max(at), count(*) FROM m GROUP BY r) WHERE s = r;
    SELECT s, r, max(at), count(*) FROM m GROUP BY r HAVING s = r;
    SELECT * FROM (SELECT s, r, count(*) OVER (PARTITION BY r) FROM m) WHERE s = r;
    INSERT INTO m SELECT s, r, n, 0 FROM (SELECT s, r, max(at), count(*) AS n FROM m GROUP BY r) WHERE s = r;
    SELECT * FROM m`);
});

test('a value that a JSON function made is embedded, and not quoted, however it travels', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE d (id INTEGER PRIMARY KEY, k INT, doc TEXT, part AS (doc -> '$[0]'), kept AS (doc -> '$[0]') STORED);
    CREATE TABLE log (k INT, entry); PARTITION TABLE d ON (k); PARTITION TABLE log ON (k);
    INSERT INTO d VALUES (1, 1, '[[1]]'), (2, 2, '[[1]]')`,
  );
  await twins.agree(`
    SELECT json_group_array(part), json_group_array(kept) FROM d;
    SELECT json_array(part), json_array(kept) FROM d ORDER BY k;
    SELECT json_array(max(doc -> '$[0]'), min(part)) FROM d;
    SELECT json_array(part), count(*) FROM d;
    SELECT json_array(value), count(*) FROM d, json_each(doc);
    INSERT INTO d VALUES (1, 1, json_object('a', 1)), (2, 2, json_object('a', 2))
      ON CONFLICT DO UPDATE SET doc = json_insert(doc, '$[#]', excluded.doc) RETURNING doc;
    INSERT INTO d VALUES (3, 1, json('[3]')), (4, 2, json('[4]')) RETURNING json_array(doc);
    CREATE TRIGGER logged AFTER INSERT ON d BEGIN INSERT INTO log VALUES (new.k, json_array(new.doc)); END;
    INSERT INTO d (k, doc) VALUES (1, json('[5]')), (2, json('[6]')), (3, json('[7]'));
    SELECT * FROM log;
    SELECT count(DISTINCT id), count(*) FROM d`);
});

test('each part of a compound SELECT keeps its own types on its way into a partitioned table', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE p (k INT, v); CREATE TABLE r (x REAL, s TEXT COLLATE NOCASE, i INT); INSERT INTO r VALUES (1.5, 'a', 1);
    REPLICATE TABLE r; PARTITION TABLE p ON (k)`,
    { shards: 1 },
  );
  await twins.agree(`
    INSERT INTO p SELECT 1, x FROM r UNION ALL SELECT 1, 9007199254740993;
    INSERT INTO p SELECT 2, i FROM r UNION SELECT 2, 7.0 ORDER BY i DESC LIMIT 1;
    INSERT INTO p WITH w AS (SELECT 3, x FROM r UNION SELECT 3, 5) SELECT * FROM w UNION ALL VALUES (3, 7);
    INSERT INTO p SELECT 4, s FROM r UNION SELECT 4, 'A' UNION SELECT 4, 7;
    INSERT INTO p VALUES (5, CAST(1 AS REAL)), (5, 3);
    SELECT k, quote(v) FROM p`);
});
