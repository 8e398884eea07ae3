// A shard remembers how each client's latest request ended. That must not lock other clients out.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RETENTION_MS } from '#src/resource-manager/messages.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const LARGE = Buffer.alloc(33 * 2 ** 20);
const procedures = {
  fetch: {
    key: () => 0,
    run(shard, { bump }) {
      if (bump) shard.run('UPDATE t SET n = n + 1');
      return LARGE;
    },
  },
};

async function start(t) {
  const cluster = new SimulatedCluster({ shards: 1, procedures, validate: false });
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
