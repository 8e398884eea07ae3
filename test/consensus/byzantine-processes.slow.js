// The Byzantine engine on a private cluster of real processes.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';

test('rows survive the truncation of the log and the death of every node, and a wiped acceptor stays out', async (t) => {
  const settings = { checkpointBytes: 100_000 };
  const cluster = await startPrivateCluster({ rounds: 'byzantine-usig', shards: 2, dataNodes: 1, settings });
  t.after(() => cluster.stop());
  const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  t.after(() => db.close());
  await db.exec('CREATE TABLE item (id INTEGER PRIMARY KEY, body); PARTITION TABLE item ON (id)');
  let written = 0;
  const write = () => db.query('INSERT INTO item VALUES (?, randomblob(5000)), (?, NULL)', [++written, -written]);
  await eventually(async () => {
    await write();
    return (await cluster.usage()).log1.meter.counters.floors_raised;
  });

  await Promise.all(cluster.nodes.map((node) => cluster.kill(node)));
  await cluster.wipe('log1');
  await assert.rejects(
    cluster.start('log1').then(() => cluster.ready(['log1'])),
    /The journal is missing/,
  );
  await Promise.all(['log2', 'log3', 'data1'].map((node) => cluster.start(node)));
  await write();
  const { rows } = await db.query('SELECT count(*) AS stored, sum(id) AS sum FROM item');
  assert.deepEqual({ ...rows[0] }, { stored: 2 * written, sum: 0 });
});

test('a Byzantine mode is refused with uncoordinated termination', async () => {
  await assert.rejects(startPrivateCluster({ rounds: 'byzantine', termination: 'uncoordinated' }), {
    code: 'CONFIG',
    message: /"byzantine" rounds need coordinated termination/,
  });
});
