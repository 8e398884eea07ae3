// A request that takes a data node down must not follow its shard and take down the others.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';

const procedures = new URL('./deadly-procedures.js', import.meta.url).href;

test('a request that has ended a node is refused, and the nodes that are left go on serving', async (t) => {
  const cluster = await startPrivateCluster({ shards: 1, logNodes: 1, dataNodes: 5, procedures });
  t.after(() => cluster.stop());
  const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  t.after(() => db.close());
  await db.exec('CREATE TABLE t (n); INSERT INTO t VALUES (0)');
  let writes = 0;
  for (const [call, survivors] of [
    [() => db.transaction((tx) => tx.call('exit')), 4],
    [() => db.call('swell'), 3],
    [() => db.call('crash'), 1],
  ]) {
    const innocent = () => db.query('UPDATE t SET n = n + 1');
    await Promise.all([innocent(), assert.rejects(call, { code: 'LIMIT', message: /went down/ }), innocent()]);
    writes += 2;
    assert.deepEqual((await db.query('SELECT n FROM t')).rows, [{ n: writes }]);
    assert.equal((await db.status()).nodes.filter(({ name, up }) => up && name.startsWith('data')).length, survivors);
  }
});
