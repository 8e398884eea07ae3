import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';
import { RESHARDS_MOSTLY } from './reshards.js';
import { describeFailure, simulate } from './simulation.js';

for (const termination of TERMINATIONS) {
  test(`${termination}: under faults and truncation, reshards keep the history strictly serializable`, async () => {
    const overrides = { ...RESHARDS_MOSTLY, checkpointBytes: 2000 };
    let reshards = 0;
    for (let seed = 1; reshards < 3; seed++) {
      assert.ok(seed <= 20);
      const { error, counts } = await simulate({ seed, termination, overrides });
      if (error) assert.fail(describeFailure({ seed, termination }, error));
      reshards += counts.reshards ?? 0;
    }
  });
}

test('while an old transaction holds up a reshard, the status shows it, others commit, and another count is refused', async (t) => {
  const cluster = new SimulatedCluster({ seed: 1 });
  t.after(() => cluster.close());
  const { world } = cluster;
  const [db, other] = [cluster.connect(), cluster.connect()];
  await world.until(db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY); PARTITION TABLE t ON (id)'));
  let tx;
  const hold = async () => {
    tx = await db.begin();
    await tx.query('INSERT INTO t VALUES (1)');
  };
  let held;
  const resharded = db.reshard(3, { onProgress: () => (held ??= hold()) });
  await world.until(world.sleep(3000));
  await world.until(held);

  const { reshard } = await world.until(other.status());
  assert.deepEqual([reshard.from, reshard.to, reshard.movedSlots], [2, 3, 0]);
  await assert.rejects(world.until(other.reshard(4)), { code: 'MISUSE', message: /to 3 shards is under way/ });
  const joined = other.reshard(3);
  for (let id = 2; id < 40; id += 2) {
    await world.until(other.query('INSERT INTO t VALUES (?)', [id], { timeoutMs: 1000 }).then(() => world.sleep(200)));
  }
  await world.until(tx.commit());
  await world.until(Promise.all([resharded, joined]));
  assert.deepEqual((await world.until(other.query('SELECT count(*) AS n FROM t'))).rows, [{ n: 20 }]);
});
