// Statements that travel together share one message each way, and a connection drops a message that is too large.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const MEGABYTE = 2 ** 20;

async function start(t) {
  const cluster = new SimulatedCluster({ shards: 1, validate: false });
  t.after(() => cluster.close());
  const db = cluster.connect({ timeoutMs: 2000 });
  await cluster.world.until(db.exec('CREATE TABLE t (n)'));
  const count = async () => (await cluster.world.until(db.query('SELECT * FROM t'))).rows.length;
  return { world: cluster.world, db, count };
}

test('statements whose results together outgrow an answer fail with LIMIT, and commit nothing', async (t) => {
  const { world, db, count } = await start(t);
  const large = `SELECT zeroblob(${65 * MEGABYTE})`;
  const statements = [large, large, 'INSERT INTO t VALUES (1)'];
  const error = { code: 'LIMIT', message: /sent together/ };
  await assert.rejects(world.until(db.batch(statements)), error);
  await assert.rejects(world.until(db.transaction((tx) => Promise.all(statements.map((sql) => tx.query(sql))))), error);
  assert.equal(await count(), 0);
});

test('a request that no connection can carry fails with LIMIT, not with its deadline', async (t) => {
  const { world, db, count } = await start(t);
  const dropped = world.network.hold(({ message }) => message.body?.steps?.length > 1);
  const insert = ['INSERT INTO t VALUES (?)', ['x'.repeat(26 * MEGABYTE)]];
  await assert.rejects(world.until(db.batch(Array(10).fill(insert))), { code: 'LIMIT', message: /256 MB/ });
  assert.equal(dropped.discard().length, 1);
  assert.equal(await count(), 0);
});
