// REPLACE deletes rows without firing a trigger, so capture has to foresee them or refuse.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run, TestShard } from './test-shard.js';

const TABLE = 'CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT, b TEXT';
const ROWS = "INSERT INTO t (id, a, b) VALUES (1, 'x', 1), (2, 'y', 1), (3, 'z', 0)";
const INSERT = "REPLACE INTO t (id, a, b) VALUES (4, 'x', 1)";
const UPDATE = "UPDATE OR REPLACE t SET a = 'x' WHERE id = 2";
const indexed = (definition) => [`${TABLE})`, `CREATE UNIQUE INDEX u ON t ${definition}`];
const BY_AFFINITY = indexed('(CASE WHEN b = 1 THEN a END)');
const BY_TRIGGER = [
  `${TABLE}, UNIQUE (a, b))`,
  'CREATE TRIGGER g BEFORE UPDATE OF a ON t BEGIN UPDATE t SET b = b + 1 WHERE id = old.id; END',
];

function shardWith(schema) {
  const shard = new TestShard();
  shard.run(...schema, ROWS);
  return shard;
}

test('a row that REPLACE deletes comes back on a rollback, and stays away on replay', () => {
  for (const schema of [
    [`${TABLE}, g AS (a || b) UNIQUE)`],
    [`${TABLE}, g AS (a || b) STORED UNIQUE)`],
    indexed('(upper(a), b)'),
    indexed('(a) WHERE b = 1'),
    indexed("(upper(a)) WHERE t.b = '1'"),
  ]) {
    for (const sql of [INSERT, UPDATE]) {
      const shard = shardWith(schema);
      const before = shard.contents();
      const local = shard.begin();
      run(local, sql);
      local.abort();
      assert.deepEqual(shard.contents(), before, `${schema}; ${sql}`);
      shard.run(sql);
      assert.deepEqual(shard.rows('SELECT * FROM t WHERE id = 1'), []);
      shard.assertDurable();
    }
  }
});

test('a REPLACE that deletes a row unforeseen is refused, and loses nothing', () => {
  const throughView = [
    'CREATE VIEW v AS SELECT 1 AS n',
    `CREATE TRIGGER i INSTEAD OF INSERT ON v BEGIN ${INSERT}; END`,
  ];
  for (const [schema, sql] of [
    [BY_AFFINITY, INSERT],
    [BY_AFFINITY, UPDATE],
    [[...BY_AFFINITY, ...throughView], 'INSERT INTO v VALUES (1)'],
    [BY_TRIGGER, "UPDATE OR REPLACE t SET a = 'x' WHERE id = 3"],
  ]) {
    for (const kind of ['interactive', 'one-shot']) {
      const shard = shardWith(schema);
      const before = shard.contents();
      const local = shard.begin(kind);
      run(local, "INSERT INTO t VALUES (9, 'earlier', 1)");
      assert.throws(() => run(local, sql), { code: 'UNSUPPORTED', message: /REPLACE deleted a row of t/ }, sql);
      assert.ok(local.rolledBack);
      local.abort();
      assert.deepEqual(shard.contents(), before);
      shard.run("REPLACE INTO t VALUES (1, 'new', 1), (5, 'other', 1)");
      shard.assertDurable();
    }
  }
});

test("a partial index's expression is not computed for a row that the index leaves out", () => {
  const shard = shardWith(indexed("(json_extract(a, '$.x')) WHERE json_valid(a)"));
  shard.run(`UPDATE t SET a = '{"x":1}' WHERE id = 1`, UPDATE, INSERT, `REPLACE INTO t VALUES (5, '{"x":1}', 1)`);
  assert.deepEqual(shard.rows('SELECT id FROM t').flat().sort(), [2, 3, 4, 5]);
  shard.assertDurable();
});
