import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { StatementClock } from '#src/sqlite/statement-clock.js';
import { partition, statement, TestShard } from './test-shard.js';

const NOW = Date.UTC(2001, 1, 3, 4, 5, 6, 789);

function shardWith(...schema) {
  const shard = new TestShard({ shard: 0, shards: 2 });
  shard.run('CREATE TABLE p (k)', partition('p', 'k'), ...schema);
  return { shard, atNow: (sql, params) => shard.run(statement(sql, params, { now: NOW })).rows };
}

test('a rewritten call gives what the built-in gives at the same instant', () => {
  const sqlite = new Sqlite(':memory:');
  const clock = new StatementClock(sqlite);
  const times = [
    "'now'",
    "'NoW'",
    "'subsec'",
    "'SUBSECOND'",
    "x'6e6f77'",
    "'now' || char(0) || 'x'",
    "'nowhere'",
    'NULL',
  ];
  times.push("'2023-02-31'", "'24:00'", '2460000.5', '1700000000', "' now'");
  const modifiers = ['', ", 'subsec'", ", 'auto'", ", 'unixepoch'", ", 'localtime', 'utc'", ", '+1 month', 'floor'"];
  const calls = ['CURRENT_DATE', 'CURRENT_TIME', 'CURRENT_TIMESTAMP', '"current_time"()', 'date(*)', 'strftime()'];
  calls.push(
    'timediff(t, t)',
    "timediff(t, '2000-01-01')",
    "timediff('now', t)",
    'date(DISTINCT t)',
    'time(datetime(t))',
  );
  for (const head of ['date(', 'time(', 'datetime(', 'julianday(', 'unixepoch(', "strftime('%F %T %f %s %J', "]) {
    calls.push(`${head.replace(/, $/, '')})`, `${head}(SELECT t))`, ...modifiers.map((each) => `${head}t${each})`));
  }
  for (const time of times) {
    const select = `SELECT json_array(${calls}) FROM (SELECT ${time} AS t)`;
    // SQLite reads its clock once for each step, so both subqueries see one instant.
    const [rewritten, builtIn] = sqlite
      .prepare(`SELECT (${clock.rewrite(select)}), (${select})`)
      .raw()
      .get();
    assert.equal(rewritten, builtIn, time);
  }
});

test('an operation without a time reads the clock of the shard, in views and defaults too', () => {
  const { shard, atNow } = shardWith(
    "CREATE TABLE t (at DEFAULT (julianday('now')), same)",
    "CREATE VIEW v AS SELECT julianday('now') AS at",
  );
  assert.deepEqual(atNow('SELECT date(at) FROM v'), [['2001-02-03']]);
  shard.run("INSERT INTO t (same) SELECT at = julianday('now') FROM v");
  assert.deepEqual(shard.rows("SELECT same, date(at) > '2020' FROM t"), [[1, 1]]);
  shard.assertDurable();
});

test('pragmas show a default as it was written, and writes before and after them follow the clock', () => {
  const { shard, atNow } = shardWith(
    'CREATE TABLE t (at DEFAULT CURRENT_DATE)',
    "CREATE VIEW defaults AS SELECT dflt_value FROM pragma_table_info('t')",
  );
  for (const report of ['PRAGMA table_info(t)', 'SELECT * FROM defaults', 'PRAGMA table_info(t)']) {
    assert.ok(shard.rows(report)[0].includes('CURRENT_DATE'), report);
    assert.deepEqual(atNow('INSERT INTO t DEFAULT VALUES RETURNING at'), [['2001-02-03']]);
  }
});

test("'now' stays an error in an index, a generated column and a CHECK", () => {
  const { atNow } = shardWith(
    'CREATE TABLE t (a, b, c CHECK (date(c) IS NOT 0), made DEFAULT CURRENT_TIME, g AS (date(b)) STORED)',
    'CREATE INDEX by_day ON t (date(a))',
  );
  for (const column of ['a', 'b', 'c']) {
    assert.throws(() => atNow(`INSERT INTO t (${column}) VALUES ('now')`), /non-deterministic use of date\(\)/);
  }
});

test('an index on a date function is still used', () => {
  const { shard, atNow } = shardWith(
    'CREATE TABLE t (at, n)',
    'CREATE UNIQUE INDEX by_day ON t (date(at))',
    'CREATE VIEW days AS SELECT DATE(x."at") AS day FROM t x',
  );
  const upsert = "INSERT INTO t VALUES (datetime('now'), 1) ON CONFLICT (date(at)) DO UPDATE SET n = n + 1 RETURNING *";
  atNow(upsert);
  assert.deepEqual(atNow(upsert), [['2001-02-03 04:05:06', 2]]);
  assert.match(shard.rows("EXPLAIN QUERY PLAN SELECT * FROM days WHERE day = '2001-02-03'")[0][3], /SEARCH.*by_day/);
});

test('parameters keep their numbers, and names that are no calls stay', () => {
  const { atNow } = shardWith('CREATE TABLE date (time datetime(3), n)');
  atNow('WITH time(n) AS (VALUES (?)) INSERT INTO date (time, n) SELECT date(coalesce(?, :at), ?), n + ? FROM time', [
    ...[1, null, 'now', '+1 day', 2],
  ]);
  assert.deepEqual(atNow('SELECT * FROM date'), [['2001-02-04', 3]]);
});

test('REPLACE finds the row that a default of the time conflicts with', () => {
  const { shard, atNow } = shardWith('CREATE TABLE t (at NOT NULL UNIQUE DEFAULT CURRENT_TIMESTAMP, n)');
  for (const n of [1, 2]) atNow('REPLACE INTO t VALUES (NULL, ?)', [n]);
  assert.deepEqual(shard.rows('SELECT * FROM t'), [['2001-02-03 04:05:06', 2]]);
  shard.assertDurable();
});
