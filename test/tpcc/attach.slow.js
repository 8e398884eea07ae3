import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { sprintdb } from '../support/command-line.js';

test('tpcc --attach runs at full size without the procedures, and exits non-zero after damage', async (t) => {
  const cluster = await startPrivateCluster({ shards: 1, roles: { solo: ['acceptor', 'coordinator', 'data'] } });
  const db = await connect(cluster.configPath);
  t.after(() => db.close().then(() => cluster.stop()));
  const attach = (...args) =>
    sprintdb(['tpcc', '--attach', '--config', cluster.configPath, '--seconds', '0.3', '--warmup', '0', ...args]);

  assert.match((await attach('--style', 'procedures')).stderr, /lacks TPC-C's procedures. Use --style sql/);
  assert.match((await attach('--shards', '3')).stderr, /has "shards": 1/);

  const sound = await attach('--json');
  assert.equal(sound.status, 0, sound.stderr);
  assert.match(sound.stderr, /uses the slower sql style/);
  const { tps, newOrdersPerMinute, multiShardShare, latencyMs, consistent } = JSON.parse(sound.stdout);
  assert.deepEqual({ multiShardShare, consistent }, { multiShardShare: 0, consistent: true });
  assert.ok(tps > 0 && newOrdersPerMinute <= 60 * tps && latencyMs.p50 <= latencyMs.p99);

  await db.query('UPDATE district SET d_ytd = d_ytd + 1 WHERE d_w_id = 1 AND d_id = 5');
  const damaged = await attach();
  assert.equal(damaged.status, 1);
  assert.match(damaged.stderr, /Using the 1 warehouse of an earlier run/);
  assert.match(damaged.stdout, /FAILED +condition 9 .*\n +warehouse 1, district 5 is off by 1/);
});
