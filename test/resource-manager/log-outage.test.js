// A read's rows wait in memory for its fence, so a shard that cannot reach its log must not go on reading.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { StepRunner } from '#src/resource-manager/step-runner.js';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';

for (const termination of TERMINATIONS) {
  test(`${termination}: reads do not pile up while the log is down, and go on once it is back`, async (t) => {
    const cluster = new SimulatedCluster({ termination, shards: 1 });
    t.after(() => cluster.close());
    const { world } = cluster;
    const db = cluster.connect();
    await world.until(db.exec('CREATE TABLE t (n); INSERT INTO t VALUES (1)'));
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
    assert.deepEqual((await world.until(patient)).rows, [{ n: 1 }]);
  });
}
