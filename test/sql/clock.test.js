// A statement that spans shards sees one present, wherever and however it reads the clock.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { TransactionShardAccess } from '#src/transaction-manager/interactive/shard-access.js';

const ROWS = 2000;
const EVENTS = `
  CREATE TABLE e (k INTEGER PRIMARY KEY, at, u);
  PARTITION TABLE e ON (k);
  WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ROWS}) INSERT INTO e (k) SELECT i FROM n;`;

/** Stamps each operation with a time that no clock shows, so that a reading of any real clock stands out. */
const PINNED = { ms: Date.UTC(2001, 1, 3, 4, 5, 6, 789), text: '2001-02-03 04:05:06', seconds: 981173106.789 };

async function openPinned(t, script) {
  const db = await open(':memory:', { shards: 4 });
  t.after(() => db.close());
  await db.exec(script);
  t.mock.getter(TransactionShardAccess.prototype, 'wallMs', () => PINNED.ms);
  return { db, rows: async (sql, params) => (await db.query(sql, params, { rowMode: 'array' })).rows };
}

test('the time of a statement is the real time, even under a fake Date', async (t) => {
  const db = await open(':memory:', { shards: 4 });
  t.after(() => db.close());
  await db.exec(EVENTS);
  const before = Date.now();
  const fake = t.mock.method(Date, 'now', () => 0);
  await db.query("UPDATE e SET at = unixepoch('subsec')");
  fake.mock.restore();
  const { rows } = await db.query('SELECT DISTINCT round(at * 1000) AS ms FROM e');
  assert.equal(rows.length, 1);
  assert.ok(before <= rows[0].ms && rows[0].ms <= Date.now());
});

test('shards and the client read one time, however it is asked for', async (t) => {
  const { db, rows } = await openPinned(
    t,
    `${EVENTS} CREATE VIEW seen AS SELECT k, datetime(coalesce(at, 'now')) t FROM e`,
  );
  for (const [expression, expected, params] of [
    ["unixepoch('subsec')", PINNED.seconds],
    ["unixepoch(coalesce(at, 'subsec'))", PINNED.seconds],
    ["datetime(julianday(coalesce(at, 'now')))", PINNED.text],
    ['CURRENT_TIMESTAMP', PINNED.text],
    ["datetime(?, '+0 days')", PINNED.text, ['NOW']],
  ]) {
    assert.deepEqual(await rows(`SELECT DISTINCT ${expression} FROM e`, params), [[expected]], expression);
    await db.query(`UPDATE e SET u = ${expression}`, params);
    assert.deepEqual(await rows('SELECT DISTINCT u FROM e'), [[expected]], expression);
  }
  assert.deepEqual(await rows('SELECT DISTINCT t FROM seen'), [[PINNED.text]]);
  assert.deepEqual(await rows('SELECT count(*), datetime(coalesce(max(at), ?)) FROM e', ['now']), [
    [ROWS, PINNED.text],
  ]);
  assert.deepEqual(
    await rows('SELECT count(*) FROM seen a JOIN seen b ON a.k = b.k + 1 WHERE a.t = b.t AND b.t = datetime()'),
    [[ROWS - 1]],
  );
  const { columns } = await db.query("SELECT * FROM (SELECT date( 'now' ), CURRENT_TIME FROM e)");
  assert.deepEqual(columns, ["date( 'now' )", 'CURRENT_TIME']);
});

test('triggers and defaults read the time of the statement', async (t) => {
  const { db, rows } = await openPinned(
    t,
    `${EVENTS}
     CREATE TABLE log (k, made DEFAULT CURRENT_TIMESTAMP, precise DEFAULT (unixepoch('subsec')), said);
     PARTITION TABLE log ON (k);
     CREATE TRIGGER changed AFTER UPDATE ON e BEGIN INSERT INTO log (k, said) VALUES (new.k, datetime(new.u)); END;
     CREATE TABLE kind (id INTEGER PRIMARY KEY);
     REPLICATE TABLE kind;
     CREATE TABLE item (k, kind REFERENCES kind ON DELETE CASCADE);
     PARTITION TABLE item ON (k);
     CREATE TRIGGER gone AFTER DELETE ON item BEGIN INSERT INTO log (k, said) VALUES (old.k, datetime()); END;
     INSERT INTO kind VALUES (1);
     INSERT INTO item VALUES (0, 1), (1, 1), (2, 1), (3, 1);`,
  );
  for (const [sql, count] of [
    ["UPDATE e SET u = 'now'", ROWS],
    ["UPDATE e SET k = -k, u = 'now' WHERE k IN (1, 2, 3)", 3],
    ['INSERT INTO log (k, said) VALUES (1, datetime()), (2, datetime())', 2],
    ['INSERT INTO log (k, said) SELECT k, datetime() FROM e', ROWS],
    ['DELETE FROM kind', 4],
  ]) {
    await db.query(sql);
    const logged = await rows('SELECT made, precise, said, count(*) FROM log GROUP BY 1, 2, 3');
    assert.deepEqual(logged, [[PINNED.text, PINNED.seconds, PINNED.text, count]], sql);
    await db.query('DELETE FROM log');
  }
  const defaults = (await rows('PRAGMA table_info(log)')).map((column) => column[4]);
  assert.deepEqual(defaults, [null, 'CURRENT_TIMESTAMP', "unixepoch('subsec')", null]);
});

test('a partition key that defaults to the time gets the time of the statement', async (t) => {
  const { db, rows } = await openPinned(
    t,
    'CREATE TABLE d (day DEFAULT CURRENT_DATE, at DEFAULT CURRENT_TIMESTAMP, n); PARTITION TABLE d ON (day)',
  );
  await db.query('INSERT INTO d (n) VALUES (1), (2)');
  assert.deepEqual(await rows("SELECT at FROM d WHERE day = '2001-02-03'"), [[PINNED.text], [PINNED.text]]);
});
