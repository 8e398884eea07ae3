// Statements that the client finishes, on schemas whose names, triggers and sequences could mislead it.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Twins } from './twins.js';

const TABLES = `
  CREATE TABLE spread (k INTEGER PRIMARY KEY, x INTEGER);
  CREATE TABLE lone (k INTEGER PRIMARY KEY AUTOINCREMENT, x);
  PARTITION TABLE spread ON (k);
  WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 600) INSERT INTO spread SELECT i, i % 4 FROM n;
  INSERT INTO lone (x) VALUES (1), (2), (3);`;
const twinsOf = (t, more = '') => Twins.open(t, TABLES + more, { shards: 3 });

test('a table may have the name of a function, and a string that of an internal table', async (t) => {
  const twins = await twinsOf(
    t,
    `CREATE TABLE date (id INTEGER PRIMARY KEY, a, b); CREATE INDEX by_a ON date (a); CREATE INDEX by_b ON date (b);
    PARTITION TABLE date ON (id); INSERT INTO date VALUES (1, 1, 2), (2, 2, 1)`,
  );
  await twins.agree(
    `SELECT * FROM date x JOIN date y ON x.a = y.b;
    INSERT INTO lone (x) SELECT 'sqlite_sequence' FROM date RETURNING k;
    SELECT 'sqlite_schema', 'pragma_table_list', median(a) FROM date`,
  );
});

test('a subquery sees the rows that SQLite has changed by the time it runs', async (t) => {
  await (await twinsOf(t)).agree(
    `UPDATE spread SET x = x - 9 WHERE k < 2 OR x = (SELECT min(x) FROM spread) COLLATE binary;
    UPDATE spread SET x = iif(k > 1, (SELECT max(x) FROM spread), 50) WHERE k < 4;
    UPDATE spread SET x = (SELECT max(x) FROM spread) + 1 WHERE k < 6;
    SELECT * FROM spread`,
  );
  const twins = await twinsOf(
    t,
    `CREATE VIRTUAL TABLE seen USING fts5 (word);
    CREATE TRIGGER noted AFTER UPDATE ON lone BEGIN INSERT INTO seen VALUES ('changed'); END`,
  );
  await twins.agree(`UPDATE lone SET x = iif(k > 1, (SELECT count(*) FROM seen, spread), 0);
    SELECT * FROM lone;
    SELECT * FROM seen`);
});

test('a bound value keeps its type and its sign', async (t) => {
  const twins = await twinsOf(t);
  for (const value of ['-0.0 * x', '2.0 * x', 'x', "x || ''", 'CAST(x AS BLOB)', 'x / 0', '1e999 * x']) {
    await twins.agree(
      `UPDATE lone SET x = (SELECT ${value} FROM spread WHERE k = 1); SELECT quote(x), atan2(x, -1) FROM lone`,
    );
  }
});

test('a read does not depend on triggers that it never fires', async (t) => {
  const twins = await twinsOf(
    t,
    `CREATE TABLE gone (x); CREATE TRIGGER broken AFTER INSERT ON lone BEGIN INSERT INTO gone VALUES (1); END;
    DROP TABLE gone`,
  );
  await twins.agree('SELECT lone.k, count(*) FROM spread JOIN lone USING (x) GROUP BY 1');
});

for (const placement of ['', 'REPLICATE TABLE lone', 'PARTITION TABLE lone ON (k)']) {
  test(`AUTOINCREMENT gives no id of a removed row again: ${placement || 'a single table'}`, async (t) => {
    const { db } = await twinsOf(
      t,
      `CREATE TRIGGER passing AFTER INSERT ON lone BEGIN DELETE FROM lone WHERE k = new.k; END; ${placement}`,
    );
    const inClient =
      'INSERT INTO lone (x) SELECT x FROM spread WHERE k < 4 RETURNING k, (SELECT k FROM spread WHERE k = lone.x + 0) AS y';
    const onShard = 'INSERT INTO lone (x) VALUES (7) RETURNING k';
    const ids = [];
    for (const sql of [inClient, inClient, onShard, onShard, onShard]) {
      ids.push(...(await db.query(sql)).rows.map(({ k }) => k));
    }
    assert.equal(new Set([1, 2, 3, ...ids]).size, 12, String(ids));
  });
}
