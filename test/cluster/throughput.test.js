import assert from 'node:assert/strict';
import { test } from 'node:test';
import { History } from '#src/tools/monitor/history.js';
import { add } from '../support/bank.js';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';

const HEALTH = { nodes: [{ name: 'all' }], shards: [], leader: null };

for (const termination of TERMINATIONS) {
  test(`throughput counts a transaction once, on however many shards it commits (${termination})`, async (t) => {
    const cluster = new SimulatedCluster({ termination, shards: 4 });
    t.after(() => cluster.close());
    const { world } = cluster;
    const db = cluster.connect();
    const history = new History();
    const record = async (uptimeMs) => {
      await world.run(1000);
      const counters = Object.fromEntries(Object.entries(world.counts).map(([name, count]) => [name, { '': count }]));
      history.record(uptimeMs, HEALTH, [{ name: 'all', pid: 1, uptimeMs, meter: { counters, distributions: {} } }]);
    };
    await world.until(
      db.exec(`CREATE TABLE account (id INTEGER PRIMARY KEY, balance); PARTITION TABLE account ON (id);
        INSERT INTO account VALUES (0, 0), (1, 0), (2, 0), (3, 0)`),
    );
    await record(0);
    const { commits } = world.counts;

    await world.until(add(db, 3, 1));
    await world.until(db.query('UPDATE account SET balance = balance + 1'));
    await world.until(db.transaction((tx) => add(tx, 2, 1).then(() => add(tx, 1, 1))));
    await record(1000);
    assert.equal(world.counts.commits - commits, 1 + 4 + 2);
    assert.equal(history.samples.at(-1).commitsPerSecond, 3);
  });
}
