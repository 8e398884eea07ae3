// Reshards on real processes, of which some are killed.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { sprintdb, startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { startTransfers } from '../support/transfer-load.js';

const ITEMS = 40_000;

for (const termination of TERMINATIONS) {
  test(`${termination}: a reshard outlives its command, the leader and a data node, and no transfer fails`, async (t) => {
    const cluster = await startPrivateCluster({ shards: 2, dataNodes: 2, termination });
    t.after(() => cluster.stop());
    const db = await connect(cluster.configPath, { timeoutMs: 120_000 });
    t.after(() => db.close());
    const run = (...args) => sprintdb([...args, '--config', cluster.configPath]);
    await db.exec(`CREATE TABLE item (id INTEGER PRIMARY KEY); PARTITION TABLE item ON (id);
      WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ITEMS}) INSERT INTO item SELECT i FROM n`);
    const load = await startTransfers(db);

    const command = startSprintdb(['reshard', '--shards', '4', '--config', cluster.configPath]);
    await eventually(async () => (await db.status()).reshard !== undefined);
    // A stage needs every shard, so the reshard stands still while this node is paused, until its shards have moved.
    cluster.pause('data2');
    command.child.kill('SIGKILL');
    const { leader } = await db.status();
    await Promise.all([command.ended, cluster.kill(leader), cluster.kill('data2')]);
    await Promise.all([cluster.start(leader), cluster.start('data2')]);
    await eventually(async () => {
      const { reshard, shards } = await db.status();
      return reshard === undefined && shards.length === 4;
    });
    await load.goesOn();

    const { stdout } = await run('reshard', '--shards', '3', '--json');
    assert.deepEqual([JSON.parse(stdout).from, JSON.parse(stdout).to], [4, 3]);
    await load.stop();
    await Promise.all(cluster.nodes.map((node) => cluster.kill(node).then(() => cluster.start(node))));
    await cluster.ready();
    const { rows } = await db.query('SELECT count(*), count(DISTINCT id) FROM item', [], { rowMode: 'array' });
    assert.deepEqual(rows, [[ITEMS, ITEMS]]);
    assert.equal(JSON.parse((await run('status', '--json')).stdout).shards.length, 3);
    assert.deepEqual(cluster.deaths, []);
  });
}
