// Snapshot reads on real processes, with each kind of log.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '#src/client/index.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { withoutEtcd } from '../consensus/engines.js';
import { eventually } from '../support/eventually.js';
import { startTransfers } from '../support/transfer-load.js';

const LOGS = {
  'coordinated termination': {},
  'uncoordinated termination': { termination: 'uncoordinated' },
  etcd: { consensus: 'etcd' },
};

const sumOf = async (view, column) => (await view.query(`SELECT sum(${column}) AS n FROM account`)).rows[0].n;

for (const [name, options] of Object.entries(LOGS)) {
  const skip = options.consensus === 'etcd' && withoutEtcd;
  test(`with ${name}, a snapshot keeps its state beside writers, and runs again after kill -9`, { skip }, async (t) => {
    const cluster = await startPrivateCluster({ ...options, shards: 2, standbys: 1, logNodes: 1, dataNodes: 2 });
    const db = await connect(cluster.configPath);
    t.after(() => db.close().finally(() => cluster.stop()));
    const transfers = await startTransfers(db);
    await eventually(async () => (await db.status()).shards.every(({ standbys }) => standbys.length > 0));

    let runs = 0;
    const report = (meanwhile) => async (view) => {
      const sent = await sumOf(view, 'sent');
      if (++runs === 1) await meanwhile();
      assert.deepEqual([await sumOf(view, 'sent'), await sumOf(view, 'balance')], [sent, 1200]);
    };
    await db.snapshot(report(() => transfers.goesOn()));
    assert.equal(runs, 1);

    runs = 0;
    await db.snapshot(report(() => cluster.kill('data1').then(() => transfers.goesOn())));
    assert.ok(runs > 1);
    await transfers.stop();
  });
}
