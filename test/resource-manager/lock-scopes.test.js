// Locks finer than a key. Whatever two statements they let overlap must not notice each other, on real SQLite.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LockRequests } from '#src/resource-manager/locks/lock-requests.js';
import { overlap } from '#src/resource-manager/locks/lock-table.js';
import { run, statement, TestShard } from '../sqlite/test-shard.js';

const COLUMNS = 'id INTEGER PRIMARY KEY, a INTEGER, value TEXT';
const TABLES = {
  plain: [`CREATE TABLE t (${COLUMNS})`],
  'without rowid': ['CREATE TABLE t (id INT, a INTEGER, value TEXT, PRIMARY KEY (id)) WITHOUT ROWID'],
  'hidden rowid': ['CREATE TABLE t (id TEXT PRIMARY KEY, a INTEGER, value TEXT)'],
  autoincrement: ['CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, a INTEGER, value TEXT)'],
  check: [`CREATE TABLE t (${COLUMNS}, CHECK (a + length(value) < 36))`],
  unique: [`CREATE TABLE t (${COLUMNS}, UNIQUE (a))`],
  replacing: [`CREATE TABLE t (${COLUMNS}, UNIQUE (a) ON CONFLICT REPLACE)`],
  indexed: [`CREATE TABLE t (${COLUMNS})`, 'CREATE INDEX i ON t (a)'],
  'partly unique': [`CREATE TABLE t (${COLUMNS})`, "CREATE UNIQUE INDEX i ON t (a / 100) WHERE value = 'long enough'"],
  generated: [`CREATE TABLE t (${COLUMNS}, g AS (a + 1))`],
  'self-referring': ['CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER, value TEXT, p DEFAULT 1 REFERENCES t)'],
  trigger: [
    `CREATE TABLE t (${COLUMNS})`,
    "CREATE TRIGGER x AFTER UPDATE OF a ON t BEGIN UPDATE t SET value = 'z'; END",
  ],
};
const ROWS = "INSERT INTO t (id, a, value) VALUES (1, 10, 'x'), (2, 20, 'y')";
const STATEMENTS = [
  ...['1', '2', "'2'"].flatMap((id) => [
    `SELECT a FROM t WHERE id = ${id}`,
    `UPDATE t SET a = 30 WHERE id = ${id}`,
    `UPDATE t SET value = 'long enough' WHERE id = ${id}`,
    `DELETE FROM t WHERE id = ${id}`,
  ]),
  ...['2.0', '3', '4', 'NULL'].map((id) => `INSERT INTO t (id, a, value) VALUES (${id}, 30, 'z')`),
  "INSERT INTO t (id, a, value) VALUES (5, 20, 'z'), (3, 5, 'z')",
  "INSERT OR REPLACE INTO t (id, a, value) VALUES (6, 10, 'z')",
  "INSERT INTO t (id, a, value) VALUES (1, 1, 'z') ON CONFLICT DO UPDATE SET a = 7",
  'UPDATE t SET id = 3 WHERE id = 1',
  'UPDATE t SET rowid = 3 WHERE id = 1',
  "UPDATE t SET value = 'w' WHERE id = 1 RETURNING *",
  'UPDATE t SET value = [a] WHERE id = 2',
  'UPDATE t SET a = (SELECT max(a) + 1 FROM t) WHERE id = 1',
  'SELECT * FROM t WHERE id = 1',
  'SELECT value FROM t WHERE id = 1 OR id = 2',
  'SELECT value FROM t WHERE id = 1 OR a = 20',
  'SELECT count(*) FROM t',
  'SELECT id FROM t LIMIT 1',
  'SELECT rowid FROM t WHERE id = 3',
  `SELECT id FROM json_each('["x"]') NATURAL JOIN (SELECT 1) NATURAL JOIN t`,
  'SELECT (1, 10, char(120)) IN t',
];

function shardWith(definitions) {
  const shard = new TestShard();
  shard.run(...definitions, ROWS);
  return shard;
}

function attempt(local, sql) {
  try {
    const { rows, changes, lastInsertRowid } = run(local, sql);
    return { rows, changes, lastInsertRowid };
  } catch (error) {
    return error.code;
  }
}

/** The statements that compile, with what each gives alone and the locks that it asks for. */
function survey(shard, texts) {
  const requests = new LockRequests(shard.database.catalog);
  return texts.flatMap((sql) => {
    const local = shard.begin();
    const alone = attempt(local, sql);
    const request =
      alone === 'SQLITE_ERROR' ? undefined : requests.requestFor(statement(sql), local.footprint(statement(sql)), true);
    const changes = Buffer.from(local.seal() ?? []);
    local.abort();
    return request ? { sql, alone, request, changes } : [];
  });
}

/** Runs every pair that `mayOverlap` admits, one inside the other, and gives how many it admitted. */
function interleaveAll(definitions, mayOverlap) {
  const shard = shardWith(definitions);
  const before = shard.contents();
  const statements = survey(shard, STATEMENTS);
  const pairs = statements.flatMap((one) =>
    statements.flatMap((other) => (mayOverlap(one, other) ? [[one, other]] : [])),
  );
  for (const [one, other] of pairs) {
    const [first, second] = [shard.begin(), shard.begin()];
    const pair = `${one.sql} / ${other.sql}`;
    attempt(first, one.sql);
    assert.deepEqual(attempt(second, other.sql), other.alone, pair);
    assert.deepEqual(Buffer.from(second.seal() ?? []), other.changes, pair);
    first.abort();
    second.abort();
  }
  assert.deepEqual(shard.contents(), before);
  return pairs.length;
}

for (const [name, definitions] of Object.entries(TABLES)) {
  test(`statements whose locks do not conflict do not notice each other: ${name}`, () => {
    assert.ok(interleaveAll(definitions, (one, other) => !overlap(one.request, other.request)) > 0);
  });
}

test('that check fails when the locks are ignored', () => {
  assert.throws(() => interleaveAll(TABLES.plain, () => true), assert.AssertionError);
});

test('other rows, and other columns of the same row, stay free', () => {
  const [held, ...others] = survey(shardWith(TABLES.plain), [
    'UPDATE t SET a = a + 1 WHERE id = 1',
    'UPDATE t SET a = a + 1 WHERE id = 2',
    'DELETE FROM t WHERE id = 2',
    "INSERT INTO t VALUES (3, 0, '')",
    "UPDATE t SET value = '' WHERE id = 1",
    'SELECT count(*), max(value) FROM t',
  ]);
  assert.equal(others.length, 5);
  for (const other of others) assert.equal(overlap(held.request, other.request), false, other.sql);
});
