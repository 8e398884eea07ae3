// Undo, apply and replay run with CHECK constraints off. A virtual table that connects then must still be logged.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run, TestShard } from './test-shard.js';

const MODULES = [
  ["fts5(a, content = '', contentless_delete = 1)", 'rowid, a', "'some words'"],
  ['fts5(a)', 'rowid, a', "'some words'"],
  ['rtree(id, a, b)', 'id, a, b', '1, 2'],
  ['rtree_i32(id, a, b, +c)', 'id, a, b, c', "1, 2, 'more'"],
];

const apply = (id) => ({ type: 'apply', images: [{ table: 't', columns: ['id'], rows: [{ after: [id] }] }] });

function transact(shard, ending, operations, foreignKeys = true) {
  const local = shard.begin('interactive', foreignKeys);
  run(local, ...operations);
  if (ending === 'commit') shard.commit(local);
  else local.abort();
}

/** Each has the schema parsed again, and writes with checks off to a table whose trigger names the virtual table. */
const SEQUENCES = {
  'an apply that follows a change of the schema'(shard) {
    shard.run('CREATE TABLE u (a)');
    shard.run(apply(49n));
    transact(shard, 'commit', [apply(50n)]);
  },
  'an apply that has the shard to itself'(shard, insert) {
    transact(shard, 'commit', [insert(40), apply(50n)]);
    transact(shard, 'commit', [apply(51n)]);
  },
  'an apply that follows aborted DDL'(shard) {
    transact(shard, 'commit', [apply(49n)]);
    transact(shard, 'abort', ['CREATE TABLE IF NOT EXISTS t (a)']);
    transact(shard, 'commit', [apply(50n)]);
  },
  'the undo of a delete'(shard) {
    transact(shard, 'abort', ['DELETE FROM t'], false);
    transact(shard, 'abort', ['INSERT INTO t VALUES (7)', 'INSERT INTO child VALUES (7)']);
    transact(shard, 'abort', ['DELETE FROM t']);
  },
  'an apply that follows a rollback to a savepoint'(shard, insert) {
    const undone = [{ type: 'savepoint' }, 'CREATE TABLE u (a)', insert(41), { type: 'rollback' }];
    transact(shard, 'commit', [insert(40), ...undone, apply(50n), insert(42)]);
  },
};

for (const [module, columns, values] of MODULES) {
  const insert = (rowid) => `INSERT INTO v (${columns}) VALUES (${rowid}, ${values})`;
  for (const [name, sequence] of Object.entries(SEQUENCES)) {
    test(`${module} is logged after ${name}, also on a shard that replayed or loaded a checkpoint`, () => {
      const first = new TestShard();
      first.run('CREATE TABLE t (id INTEGER PRIMARY KEY)', 'CREATE TABLE child (id REFERENCES t)');
      first.run(`CREATE VIRTUAL TABLE v USING ${module}`);
      first.run(`CREATE TRIGGER copy AFTER INSERT ON t BEGIN ${insert('new.id')}; END`);
      first.run('INSERT INTO t VALUES (1)');
      for (const shard of [first.replayed(), first.restored(), first]) {
        sequence(shard, insert);
        shard.run(insert(2));
        shard.run('INSERT INTO t VALUES (3)');
        const copy = shard.replayed();
        assert.deepEqual(copy.rows('SELECT rowid FROM v WHERE rowid < 9 ORDER BY 1'), [[1], [2], [3]]);
        assert.deepEqual(copy.contents(), shard.contents());
        for (const each of [copy, shard]) each.database.close();
      }
    });
  }
}
