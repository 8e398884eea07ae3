// Rule 10 at a shard: what it remembers, what one request carries and returns, and what waits for the log.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RETENTION_MS } from '#src/protocol/shard-messages.js';
import { StepRunner } from '#src/resource-manager/step-runner.js';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';

const MEGABYTE = 2 ** 20;
const LARGE = Buffer.alloc(32 * MEGABYTE);
const procedures = {
  fetch: {
    key: () => 0,
    run(shard, { bump }) {
      if (bump) shard.run('UPDATE t SET n = n + 1');
      return LARGE;
    },
  },
};

async function start(t, termination) {
  const cluster = new SimulatedCluster({ termination, shards: 1, procedures, validate: false });
  t.after(() => cluster.close());
  const db = cluster.connect();
  await cluster.world.until(db.exec('CREATE TABLE t (n); INSERT INTO t VALUES (0)'));
  const bump = (client) => cluster.world.until(client.query('UPDATE t SET n = n + 1 RETURNING n'));
  return { cluster, world: cluster.world, db, bump, host: cluster.world.process(cluster.hostOf(0)) };
}

test('while large results fill the table, more are refused, small ones go on, and time makes room', async (t) => {
  const { cluster, world, bump, host } = await start(t);
  const fetch = (db, args = {}) => world.until(db.call('fetch', args));
  const holders = Array.from({ length: 4 }, () => cluster.connect());
  for (const db of holders) await fetch(db);
  await assert.rejects(fetch(cluster.connect(), { bump: true }), { code: 'LIMIT', message: /remembers/ });
  assert.deepEqual((await bump(cluster.connect())).rows, [{ n: 1 }]);
  assert.equal((await fetch(holders[0])).length, LARGE.length, 'a result may take the place of its predecessor');

  await world.run(200);
  host.skewMs += 2 * RETENTION_MS;
  assert.equal((await fetch(cluster.connect())).length, LARGE.length);
});

test("a client whose ids look forgotten, since the shard's clock has jumped, learns the new time", async (t) => {
  const { cluster, world, db, bump, host } = await start(t);
  for (const client of [cluster.connect(), cluster.connect()]) {
    host.skewMs += 2 * RETENTION_MS;
    await bump(client);
    await world.run(200);
  }
  await assert.rejects(bump(db), { code: 'OUTCOME_UNKNOWN' });
  assert.deepEqual((await bump(db)).rows, [{ n: 3 }]);
});

test('statements whose results together outgrow an answer fail with LIMIT, and commit nothing', async (t) => {
  const { world, db, bump } = await start(t);
  const large = `SELECT zeroblob(${65 * MEGABYTE})`;
  const statements = [large, large, 'UPDATE t SET n = 7'];
  const error = { code: 'LIMIT', message: /sent together/ };
  await assert.rejects(world.until(db.batch(statements)), error);
  await assert.rejects(world.until(db.transaction((tx) => Promise.all(statements.map((sql) => tx.query(sql))))), error);
  assert.deepEqual((await bump(db)).rows, [{ n: 1 }]);
});

test('a request that no connection can carry fails with LIMIT, not with its deadline', async (t) => {
  const { world, db, bump } = await start(t);
  // As a connection would.
  const dropped = world.network.hold(({ message }) => message.body?.steps?.length > 1);
  const insert = ['INSERT INTO t VALUES (?)', ['x'.repeat(26 * MEGABYTE)]];
  await assert.rejects(world.until(db.batch(Array(10).fill(insert))), { code: 'LIMIT', message: /256 MB/ });
  assert.equal(dropped.discard().length, 1);
  assert.deepEqual((await bump(db)).rows, [{ n: 1 }]);
});

for (const termination of TERMINATIONS) {
  test(`${termination}: reads do not pile up while the log is down, and go on once it is back`, async (t) => {
    const { world, db } = await start(t, termination);
    const read = (timeoutMs) => db.query('SELECT n FROM t', [], { timeoutMs });
    await world.until(read());
    for (const node of ['log2', 'log3']) world.crash(node);
    await assert.rejects(world.until(read(3000)), { code: 'UNAVAILABLE' });

    const runs = t.mock.method(StepRunner.prototype, 'run');
    await assert.rejects(world.until(read(200)), { code: 'UNAVAILABLE', message: /could not use its log/ });
    assert.equal(runs.mock.callCount(), 0);

    const patient = read();
    await world.run(100);
    for (const node of ['log2', 'log3']) world.restart(node);
    assert.deepEqual((await world.until(patient)).rows, [{ n: 0 }]);
  });
}
