// Reads on tables that are too large for a trial gather, so that subqueries are bound and small tables broadcast.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { rowsSentDuring } from './traffic.js';
import { Twins } from './twins.js';

const upTo = (count) => `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${count})`;
const TABLES = `
  CREATE TABLE t (k INTEGER PRIMARY KEY, g INT, x INT, name TEXT, j TEXT, kind TEXT);
  CREATE TABLE u (id INTEGER PRIMARY KEY, k INT, y INT, name TEXT);
  CREATE TABLE s (g INT PRIMARY KEY, label TEXT);
  CREATE VIEW sorted AS SELECT k, g, x, name FROM t ORDER BY x DESC;
  PARTITION TABLE t ON (k); PARTITION TABLE u ON (id);
  ${upTo(900)} INSERT INTO t
    SELECT i, i % 7, i * 37 % 901, 'n' || (i % 50), iif(i % 3, json_object('a', i % 5), 'plain'), iif(i % 3, 'json', 'text') FROM n;
  ${upTo(600)} INSERT INTO u SELECT i, i * 7 % 900 + 1, i % 11, 'N' || (i % 50) FROM n;
  ${upTo(6)} INSERT INTO s SELECT i, iif(i = 1, 'json', 'l' || i) FROM n`;
const twinsOf = (t) => Twins.open(t, TABLES, { shards: 3 });

test('all uses of a common table see the same rows', async (t) => {
  const twins = await twinsOf(t);
  for (const table of [
    'SELECT t.k FROM t JOIN s USING (g) ORDER BY label LIMIT 5',
    'SELECT t.k FROM t JOIN s USING (g) GROUP BY label',
    'SELECT abs(random() % 100) + 1 AS k',
  ]) {
    await twins.agree(
      `WITH p AS MATERIALIZED (${table})
      SELECT count(*) = (SELECT count(*) FROM p) FROM p JOIN u ON u.id = p.k + 0 WHERE p.k IN (SELECT p.k FROM p, s)`,
    );
  }
});

test('a subquery stays where SQLite would treat a parameter otherwise', async (t) => {
  await (await twinsOf(t)).agree(
    `SELECT count(*) FROM (SELECT x AS v FROM t UNION SELECT (SELECT avg(y) FROM u)) WHERE v = '1';
    SELECT count(*) FROM (SELECT x AS v FROM t UNION ALL SELECT EXISTS (SELECT 1 FROM u) LIMIT 5000) WHERE v = '1';
    SELECT count(*) FROM u WHERE name IN ((SELECT name FROM t ORDER BY x LIMIT 1) COLLATE nocase) AND k IN (SELECT x FROM t);
    SELECT count(*) FROM u WHERE k IN ((SELECT x FROM t));
    SELECT count(*) > 1 AND x IN (SELECT y FROM u WHERE y < 0) FROM t`,
  );
});

test('a row that SQLite never looks at causes no error, and one that it does look at causes its own', async (t) => {
  await (await twinsOf(t)).agree(
    `SELECT count(*) FROM t WHERE kind = (SELECT label FROM s WHERE g = 1) AND j ->> 'a' = 1;
    SELECT t.k FROM u CROSS JOIN t ON t.k = u.k + 0 WHERE u.id = 3 AND j ->> 'a' = 2;
    SELECT coalesce((SELECT max(y) FROM u), (SELECT sum(j ->> 'a') FROM t));
    SELECT j ->> 'a' FROM t ORDER BY k LIMIT 2;
    /* fails: malformed JSON */ SELECT sum(j ->> 'a') FROM t`,
  );
});

test('an empty list and the groups of a sorted view move few rows', async (t) => {
  const twins = await twinsOf(t);
  for (const sql of [
    'SELECT group_concat(name) FROM t WHERE k IN (SELECT k FROM u WHERE y < 0)',
    'SELECT k % 3, count(*) FROM sorted GROUP BY k % 3',
    'SELECT substr(name, 1, 2) AS prefix, count(*) FROM sorted GROUP BY prefix',
    'SELECT max(x), name FROM sorted',
  ]) {
    assert.ok((await rowsSentDuring(() => twins.agree(sql))) <= 30, sql);
  }
});

test('a statement that has no parameter to spare still runs', async (t) => {
  const values = new Array(32_766).fill(1);
  await (await twinsOf(t)).agree([
    `SELECT count(*) FROM t WHERE x > (SELECT avg(y) FROM u) AND g IN (${values.map(() => '?')})`,
    values,
  ]);
});

test('the shards read a lone min or max off the end of an index', async (t) => {
  const job = 'CREATE TABLE job (id INTEGER PRIMARY KEY, state, due); CREATE INDEX by_state ON job (state, due)';
  const plain = new Sqlite(':memory:').exec(job);
  t.after(() => plain.close());
  const twins = await Twins.open(t, `${job}; PARTITION TABLE job ON (id); INSERT INTO job VALUES (1, 'ready', 5)`);
  for (const sql of ['SELECT max(id) FROM job', 'SELECT min(state) FROM job', 'SELECT max(id) + 1 FROM job']) {
    const [{ detail }] = (await twins.db.query(`EXPLAIN ${sql}`)).rows;
    assert.match(plain.prepare(`EXPLAIN QUERY PLAN ${detail}`).get().detail, /^SEARCH/, detail);
    await twins.agree(sql, `${sql} WHERE state = 'none'`);
  }
});
