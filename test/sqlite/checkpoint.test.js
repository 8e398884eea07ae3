import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { ShardDatabase } from '#src/resource-manager/storage/shard-database.js';
import { emptyFile, finish, partition, steppingClock, TestShard } from './test-shard.js';

const IDENTITY = { shard: 0, shards: 1 };

function checkpointOf(shard, attachment) {
  const path = emptyFile();
  const file = ShardDatabase.openFile(path, IDENTITY);
  file.replay(shard.log);
  file.attachment = attachment;
  file.save();
  file.close();
  return path;
}

test('a checkpoint is a plain SQLite file that keeps the catalog and the attachment', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (k)', 'CREATE TRIGGER r AFTER DELETE ON t BEGIN SELECT 1; END', partition('t', 'k'));
  shard.run('INSERT INTO t VALUES (1)');
  const path = checkpointOf(shard, Buffer.from('requests'));

  const plain = new Sqlite(path);
  assert.equal(plain.prepare('DELETE FROM t').run().changes, 1);
  plain.close();
  for (const copy of [
    ShardDatabase.openFile(path, IDENTITY),
    finish(ShardDatabase.load(path, IDENTITY, shard.clock)),
  ]) {
    assert.equal(String(copy.attachment), 'requests');
    assert.deepEqual(copy.catalog, shard.database.catalog);
    copy.close();
  }
});

test('a large table loads in many steps, whatever the order of its key', () => {
  const shard = new TestShard();
  shard.run(
    'CREATE TABLE t (a, b TEXT, c, PRIMARY KEY (a DESC, b COLLATE NOCASE, c DESC)) WITHOUT ROWID',
    `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000)
     INSERT INTO t SELECT iif(i % 2, i % 3, 'x'), char(65 + i % 5 + 32 * (i % 2)), i / 2.0 FROM n`,
  );
  const steps = [...ShardDatabase.load(checkpointOf(shard), IDENTITY, shard.clock)];
  assert.ok(steps.length > 3);
  shard.assertDurable();
});

test('a newer format, and the checkpoint of another shard, are refused by name', () => {
  const path = checkpointOf(new TestShard());
  const load = (identity) => finish(ShardDatabase.load(path, identity, steppingClock()));
  assert.throws(() => load({ shard: 1, shards: 2 }), { code: 'CONFIG', message: /shard 0 of 1/ });
  new Sqlite(path).exec('UPDATE _sprintdb_checkpoint SET format = 3').close();
  assert.throws(() => load(IDENTITY), { code: 'CONFIG', message: /format 3/ });
  assert.throws(() => new TestShard().database.replay([Uint8Array.of(3, 0)]), { code: 'CONFIG', message: /format 3/ });
});

test('the log format stays readable', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (a, b)', "INSERT INTO t VALUES (300, 'é'), (-1, x'00'), (NULL, 0.5)");
  shard.run('UPDATE t SET a = 1 WHERE a = 300', 'DELETE FROM t WHERE a = -1');
  assert.deepEqual(
    shard.log.map((changes) => Buffer.from(changes).toString('hex')),
    [
      `02000415${Buffer.from('CREATE TABLE t (a, b)').toString('hex')}000704ac020202c3a9000805ffffffffffffffff03010000090001000000000000e03f`,
      '020102020700070108',
    ],
  );
  const fromFormat1 = new TestShard();
  fromFormat1.database.replay(shard.log.map((changes) => Uint8Array.of(1, ...changes.subarray(1))));
  assert.equal(fromFormat1.database.catalog.version, 1);
});

test('a replay that inserts many rows at a time keeps their order with every other change', () => {
  const shard = new TestShard();
  const fill = (table, rows) =>
    `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${rows})
     INSERT INTO ${table} (v) SELECT iif(i % 2, randomblob(8), hex(randomblob(8))) FROM n`;
  shard.run('CREATE TABLE a (id INTEGER PRIMARY KEY AUTOINCREMENT, v UNIQUE)', 'CREATE TABLE b (v)');
  shard.run(fill('a', 40), fill('b', 5), 'UPDATE a SET v = 1.0 WHERE id = 40', fill('a', 3), fill('b', 30));
  shard.run('DELETE FROM a WHERE id = 40', 'INSERT INTO a (v) VALUES (1.0)', 'DELETE FROM b WHERE rowid = 35');
  shard.run(fill('b', 7), 'ALTER TABLE b ADD w DEFAULT 3', fill('b', 20), 'ALTER TABLE b RENAME TO c', fill('c', 3));
  shard.assertDurable();
});
