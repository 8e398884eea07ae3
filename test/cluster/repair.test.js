// Tests the maintenance that an operator does on a cluster while it serves. No transaction may fail meanwhile.

import assert from 'node:assert/strict';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { connect } from '#src/client/index.js';
import { nodeOf } from '#src/cluster/config/config.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { rawRequest } from '../support/raw-socket.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { startTransfers } from '../support/transfer-load.js';

let cluster;
let db;
let load;

const get = (node, path) => rawRequest(`http://${nodeOf(cluster.config, node).address}${path}`);

before(async () => {
  cluster = await startPrivateCluster({ shards: 2, dataNodes: 2 });
  db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  load = await startTransfers(db);
});

after(async () => {
  try {
    await load.stop();
    assert.deepEqual(cluster.deaths, []);
  } finally {
    await db.close();
    await cluster.stop();
  }
});

test('the metrics cover the work done, and the logs are quiet and hold no rows', async () => {
  await assert.rejects(db.query("INSERT INTO account VALUES (0, 'private words', 0)"));
  await load.goesOn();
  const text = (await Promise.all(cluster.nodes.map((node) => get(node, '/metrics')))).map(({ body }) => body).join('');
  for (const series of [
    /^sprintdb_commits_total [1-9]/m,
    /^sprintdb_aborts_total{cause="SQLITE_CONSTRAINT\w*"} 1/m,
    /^sprintdb_transaction_seconds_bucket{le="\+Inf"} [1-9]/m,
    /^sprintdb_sync_seconds_count [1-9]/m,
    /^sprintdb_log_batch_votes_sum [1-9]/m,
    /^sprintdb_lock_waits_total \d/m,
    /^sprintdb_follower_lag_seconds{shard="0"} \d/m,
    /^sprintdb_log_bytes \d/m,
    /^process_resident_memory_bytes [1-9]/m,
  ]) {
    assert.match(text, series);
  }
  for (const node of cluster.nodes) {
    assert.deepEqual(await get(node, '/healthz'), { status: 200, body: 'ok\n' });
    const lines = cluster.output(node).trim().split('\n');
    assert.ok(lines.length < 30 && lines.every((line) => JSON.parse(line).node === node));
    assert.doesNotMatch(cluster.output(node), /private words/);
  }
});

test('every node is restarted in turn, and hands over first', async () => {
  for (const node of cluster.nodes) {
    await cluster.terminate(node);
    assert.match(cluster.output(node), /Handing over.*Stopped/s);
    await load.goesOn();
    await cluster.start(node);
    await cluster.ready();
  }
  await load.goesOn();
});

test('a data node is added and another removed, and a client from before follows', async () => {
  await cluster.place({ name: 'data3', roles: ['data'] });
  await cluster.start('data3');
  await eventually(async () => (await db.status()).nodes.some(({ name, up }) => name === 'data3' && up));
  await db.move(0, 'data3');
  await db.drain('data1');
  await cluster.terminate('data1');
  cluster.remove('data1');
  await load.goesOn();
  await eventually(async () => !(await db.status()).nodes.some(({ name }) => name === 'data1'));
});

test('a dead log node is replaced at another address, and its return does no harm', async (t) => {
  const oldHost = temporaryFolder();
  await cluster.kill('log3');
  cpSync(nodeOf(cluster.config, 'log3').folder, join(oldHost, 'log3'), { recursive: true });
  writeFileSync(join(oldHost, 'cluster.config.json'), readFileSync(cluster.configPath));
  await cluster.wipe('log3');
  await cluster.place({ name: 'log3', roles: ['acceptor', 'coordinator'] });
  await cluster.start('log3');
  await cluster.ready();

  const old = startSprintdb(['node', 'log3'], { cwd: oldHost });
  t.after(() => old.child.kill('SIGKILL') && old.ended);
  await eventually(() => old.stdout.includes('if log3 was replaced, stop the old one'));
  // From here on there is a quorum only if the new log3 votes.
  await cluster.kill('log1');
  await load.goesOn();
});
