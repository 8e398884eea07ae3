// Two log groups of real processes, with the commands as their users run them.

import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect, open } from 'sprintdb';
import { INDEX, periodsOf, readIndex } from '#src/backup/continuous/segments.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { fixtureOf } from '../recovery/stored-folders.js';
import { sprintdb, startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';

const COUNT = 'SELECT count(*) AS stored, sum(id) AS sum FROM item';

test('two groups are backed up and resharded, show their state, and refuse one that has lost its disks', async (t) => {
  const layout = { groups: 2, logNodes: 1, dataNodes: 1, shards: 2, settings: { checkpointBytes: 16_384 } };
  const cluster = await startPrivateCluster(layout);
  const cwd = cluster.folder;
  const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  const follower = startSprintdb(['backup', '--follow', 'backups'], { cwd });
  t.after(async () => {
    follower.child.kill('SIGKILL');
    await db.close().finally(() => cluster.stop());
  });
  const status = async () => JSON.parse((await sprintdb(['status', '--json'], { cwd })).stdout);
  await db.exec('CREATE TABLE item (id INTEGER PRIMARY KEY, pad); PARTITION TABLE item ON (id)');
  await eventually(
    () => existsSync(join(cwd, 'backups', INDEX)) && periodsOf(readIndex(join(cwd, 'backups'))).length > 0,
  );

  for (let id = 1; id <= 40; id++) {
    await db.query('INSERT INTO item VALUES (?, zeroblob(4000)), (?, zeroblob(4000))', [id, -id]);
    if (id === 20) await db.reshard(4);
  }
  await eventually(async () => {
    const reports = await cluster.usage();
    return ['log1', 'log2'].every((node) => reports[node].meter.counters.checkpoints);
  });
  follower.child.kill('SIGTERM');
  assert.equal((await follower.ended).status, 0, follower.stderr);
  assert.equal(periodsOf(readIndex(join(cwd, 'backups'))).length, 1, 'the checkpoints of both groups waited for it');
  await db.backup(join(cwd, 'copy.backup'));
  for (const backup of ['backups', 'copy.backup']) {
    const restore = await sprintdb(['restore', backup, '--data', `from-${backup}`], { cwd });
    assert.equal(restore.status, 0, restore.stderr);
    const restored = await open(join(cwd, `from-${backup}`));
    const { rows } = await restored.query(COUNT).finally(() => restored.close());
    assert.deepEqual({ ...rows[0] }, { stored: 80, sum: 0 });
  }

  assert.match((await sprintdb(['status'], { cwd })).stdout, /log2 +acceptor, coordinator of group 1 \(leader\)/);
  const metrics = await (await fetch(`http://${cluster.config.nodes[1].address}/metrics`)).text();
  assert.match(metrics, /^sprintdb_log_group_leader\{group="1"\} 1$/m);
  assert.match(metrics, /^sprintdb_log_group_outbox\{group="0"\} \d+$/m);

  await cluster.wipe('log2');
  const { summary, shards } = await status();
  assert.match(summary, /in log group 1 \(shard 1, 3\), no node answers/);
  assert.deepEqual(
    shards.map(({ serving }) => serving),
    [true, false, true, false],
  );
  await cluster.start('log2');
  await eventually(async () => /its log is new, but group 0 remembers an earlier one/.test((await status()).summary));
  assert.deepEqual(cluster.deaths, []);
});

test('a backup is restored into two groups of three nodes, whose status tells when one starts on empty disks', async (t) => {
  const cluster = await startPrivateCluster({ groups: 2, logNodes: 3, dataNodes: 1, shards: 2 });
  const cwd = cluster.folder;
  t.after(() => cluster.stop());
  const restore = await sprintdb(['restore', fixtureOf(3, 'continuous')], { cwd });
  assert.equal(restore.status, 0, restore.stderr);
  const { stdout } = await sprintdb(['sql', '-c', "SELECT count(*) || ' accounts' FROM account"], { cwd });
  assert.match(stdout, /4 accounts/);

  const wiped = cluster.config.topology.groups[1].acceptors;
  for (const node of wiped) await cluster.wipe(node);
  await Promise.all(wiped.map((node) => cluster.start(node)));
  const status = async () => JSON.parse((await sprintdb(['status', '--json'], { cwd })).stdout);
  await eventually(async () => /group 0 remembers an earlier one/.test((await status()).groups[1].outage));
  assert.equal((await status()).serving, false);
});
