import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { open } from '#src/client/index.js';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { run, TestShard } from '../sqlite/test-shard.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { importInto, newJob, newPath, openEmpty } from '../transfer/support.js';
import { rowsOf, Twins } from './twins.js';

/** Without statistics SQLite takes the later index, although all rows have the same state. */
const SETUP = [
  'CREATE TABLE task (id INTEGER PRIMARY KEY, owner INTEGER, state INTEGER)',
  'CREATE INDEX by_owner ON task (owner)',
  'CREATE INDEX by_state ON task (state)',
  `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 120)
   INSERT INTO task SELECT i, i / 2, 0 FROM n`,
];
const PARTITIONED = `${SETUP.join(';')}; PARTITION TABLE task ON (id)`;
const PLAN = 'EXPLAIN QUERY PLAN SELECT * FROM task WHERE owner = 5 AND state = 0';
const STATISTICS = 'SELECT * FROM sqlite_stat1 ORDER BY tbl, idx';

const indexIn = ([[, , , detail]]) => /by_\w+/.exec(detail)[0];
const copiesOf = (shard) => [shard, shard.replayed(), shard.restored(), shard.restored(shard.log.length - 1)];

test('statistics change the plan, and replay and checkpoints keep them beside the other tables', () => {
  const shard = new TestShard();
  shard.run(...SETUP, 'CREATE VIRTUAL TABLE words USING fts5 (word)', "INSERT INTO words VALUES ('a')");
  assert.equal(indexIn(shard.rows(PLAN)), 'by_state');
  const { catalog } = shard.database;
  shard.run('UPDATE task SET owner = 0 WHERE id = 1', 'ANALYZE', 'DELETE FROM task WHERE id = 2');
  assert.equal(shard.database.catalog, catalog);
  shard.run('CREATE TABLE later (a UNIQUE)', 'CREATE TABLE child (a REFERENCES later (a) ON DELETE CASCADE)');
  shard.run('INSERT INTO later VALUES (1)', 'INSERT INTO child VALUES (1)', 'ANALYZE later', 'ANALYZE temp');
  shard.run("INSERT INTO words VALUES ('b')", 'ANALYZE child', "INSERT INTO words VALUES ('c')", 'DROP TABLE later');
  for (const copy of copiesOf(shard)) {
    assert.equal(indexIn(copy.rows(PLAN)), 'by_owner');
    assert.deepEqual(copy.rows(STATISTICS), shard.rows(STATISTICS));
  }
  shard.assertDurable();

  shard.run('DROP TABLE sqlite_stat1', 'INSERT INTO task (owner) VALUES (1)');
  for (const copy of copiesOf(shard)) assert.equal(indexIn(copy.rows(PLAN)), 'by_state');
  shard.assertDurable();
});

test('a table that was analyzed while it had one row is still read by ranges', () => {
  const shard = new TestShard();
  shard.run('CREATE TABLE t (a)', 'INSERT INTO t VALUES (1)', 'ANALYZE');
  assert.match(shard.rows('EXPLAIN QUERY PLAN SELECT * FROM t WHERE rowid > 5 ORDER BY rowid LIMIT 9')[0][3], /SEARCH/);
});

test('a rollback brings the earlier statistics back', () => {
  const shard = new TestShard();
  shard.run(...SETUP);
  for (const [change, before, after] of [
    ['ANALYZE', 'by_state', 'by_owner'],
    ['DROP TABLE sqlite_stat1', 'by_owner', 'by_state'],
  ]) {
    const local = shard.begin();
    run(local, 'UPDATE task SET owner = 7 WHERE id = 1', { type: 'savepoint' });
    assert.equal(indexIn(run(local, change, PLAN).rows), after);
    assert.equal(indexIn(run(local, { type: 'rollback' }, PLAN).rows), before);
    run(local, change);
    local.abort();
    assert.equal(indexIn(shard.rows(PLAN)), before);
    shard.assertDurable();
    shard.run(change);
  }
});

test('sqlite_stat1 reads and changes as in plain SQLite, but only ANALYZE writes it', async (t) => {
  const twins = await Twins.open(t, `${SETUP.join(';')}; CREATE TABLE part (id); PARTITION TABLE part ON (id)`);
  await twins.agree(`/* fails: no such table */ ${STATISTICS}; /* fails: no such table */ ANALYZE nothing_here`);
  for (const change of [
    'ANALYZE by_owner',
    'BEGIN; DELETE FROM task WHERE id > 100; ANALYZE main.task; COMMIT',
    'BEGIN; DELETE FROM task WHERE id > 50; ANALYZE; ROLLBACK',
    'DROP INDEX by_state',
    'ALTER TABLE task RENAME TO job',
    'ANALYZE main',
    'DROP TABLE job',
  ]) {
    await twins.exec(change);
    await twins.agree(STATISTICS);
  }
  for (const [sql, message] of [
    ['DELETE FROM sqlite_stat1', /Only ANALYZE/],
    ["INSERT INTO sqlite_stat1 VALUES ('part', NULL, '1')", /Only ANALYZE/],
    ['SELECT * FROM sqlite_stat1, part', /on shard 0/],
  ]) {
    await assert.rejects(twins.db.query(sql), { code: 'UNSUPPORTED', message }, sql);
  }
});

test('the plan stays changed after reopening, and after a backup is restored', async (t) => {
  const folder = join(temporaryFolder(), 'data');
  const first = await open(folder, { shards: 2 });
  await first.exec(PARTITIONED);
  await first.transaction((tx) => tx.query('ANALYZE', [], { commit: true }));
  await first.close();
  const db = await open(folder);
  t.after(() => db.close());
  assert.equal(indexIn(await rowsOf(db, PLAN)), 'by_owner');

  const [backup, script] = [newPath('db'), newPath('sql')];
  await exportFile(db, backup, newJob(), { backup: true });
  const file = new Sqlite(backup, { readonly: true });
  t.after(() => file.close());
  assert.equal(file.prepare("SELECT stat FROM sqlite_stat1 WHERE idx = 'by_state'").pluck().get(), '120 120');
  const restored = await openEmpty(t, 3);
  await restoreFile(async () => restored, backup, newJob());
  assert.equal(indexIn(await rowsOf(restored, PLAN)), 'by_owner');

  await exportFile(db, script, newJob());
  assert.equal((await importInto(await openEmpty(t), script)).rows, 120);
});

test('a standby takes over with the statistics', async (t) => {
  const cluster = new SimulatedCluster({ shards: 1, standbys: 1, logNodes: 1 });
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect();
  await world.until(db.exec(PARTITIONED));
  while ((await world.until(db.status())).shards[0].standbys.length === 0) await world.run(200);
  await world.until(db.exec('ANALYZE'));
  world.crash(cluster.serverOf(0).node);
  assert.equal(indexIn(await world.until(rowsOf(db, PLAN))), 'by_owner');
});
