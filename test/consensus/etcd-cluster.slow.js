// A whole cluster of real processes whose log is in three etcd members.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { after, before, describe, test } from 'node:test';
import { connect } from '#src/client/index.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';
import { keysUnder, withoutEtcd } from './engines.js';

describe('a cluster on etcd', { skip: withoutEtcd }, () => {
  let cluster;
  let db;
  const onAll = (names, act) => Promise.all(names.map(act));
  const count = async (table) => (await db.query(`SELECT count(*) AS rows FROM ${table}`)).rows[0].rows;

  before(async () => {
    const roles = { log1: ['acceptor', 'coordinator'], data1: ['data'] };
    cluster = await startPrivateCluster({ consensus: 'etcd', shards: 1, roles, settings: { checkpointBytes: 12e6 } });
    db = await connect(cluster.configPath, { timeoutMs: 90_000 });
    await db.exec('CREATE TABLE file (bytes BLOB); CREATE TABLE note (text TEXT)');
  });
  after(async () => {
    await db?.close();
    await cluster?.stop();
  });

  test('a transaction of 10 MB commits, and survives kill -9 of everything', async () => {
    const { etcd } = cluster;
    const bytes = randomBytes(10e6);
    await db.sql`INSERT INTO file VALUES (${bytes})`;
    await onAll(cluster.nodes, (node) => cluster.kill(node));
    await onAll(etcd.members, (member) => etcd.kill(member));
    await onAll(etcd.members, (member) => etcd.start(member));
    await onAll(cluster.nodes, (node) => cluster.start(node));
    assert.ok(bytes.equals((await db.query('SELECT bytes FROM file')).rows[0].bytes));
  });

  test('a checkpoint frees the keys, and a shard recovers from it', async () => {
    await db.query('INSERT INTO file VALUES (randomblob(3000000))');
    await eventually(async () => (await keysUnder(cluster.etcd.endpoints[0], '/sprintdb')).length < 10);
    await cluster.kill('data1');
    await cluster.start('data1');
    assert.equal(await count('file'), 2);
  });

  test("commits go on without etcd's leader; without its majority the error names etcd, and nothing is lost", async () => {
    const { etcd } = cluster;
    const leader = await eventually(() => etcd.leader());
    await etcd.kill(leader);
    await db.query("INSERT INTO note VALUES ('acknowledged')");

    const second = etcd.members.find((member) => member !== leader);
    await etcd.kill(second);
    const failure = (sql) => db.query(sql, [], { timeoutMs: 3000 }).then(assert.fail, (error) => error);
    const [write, read] = await Promise.all([
      failure("INSERT INTO note VALUES ('in doubt')"),
      eventually(async () => {
        const error = await failure('SELECT * FROM file WHERE 0');
        return /etcd at http/.test(error.message) && error;
      }, 30_000),
    ]);
    assert.match(write.code, /^(UNAVAILABLE|OUTCOME_UNKNOWN)$/);
    assert.equal(read.code, 'UNAVAILABLE');

    await onAll([leader, second], (member) => etcd.start(member));
    const committed = write.code === 'OUTCOME_UNKNOWN' && (await db.outcome(write.transactionId)) === 'committed';
    assert.equal(await count('note'), committed ? 2 : 1);
  });

  test('a change of engine on existing data is refused', async () => {
    const settings = JSON.parse(readFileSync(cluster.configPath, 'utf8'));
    await cluster.kill('log1');
    writeFileSync(cluster.configPath, JSON.stringify({ ...settings, consensus: undefined }));
    await cluster.start('log1').catch(() => {});
    assert.match(await eventually(() => cluster.deaths[0]), /created with consensus.engine = etcd/);
  });
});
