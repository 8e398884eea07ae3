// Runs the recipe for adding a data node, as the operations page has it, on real processes under load. Each test starts
// where the one before it ended.

import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { connect } from 'sprintdb';
import { nodeOf } from '#src/cluster/config/config.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { stopNode } from '#src/tools/local-cluster/stop-node.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { ROOT } from '../support/examples.js';
import { startTransfers } from '../support/transfer-load.js';

let cluster;
let db;

async function run(...args) {
  const { status, stdout, stderr } = await sprintdb(args, { cwd: cluster.folder });
  assert.equal(status, 0, stderr);
  return stdout;
}

const json = async (...args) => JSON.parse(await run(...args, '--json'));

async function copiesOn(name) {
  const { shards } = await db.status();
  return [
    shards.filter(({ node }) => node === name).length,
    shards.filter(({ standbys }) => standbys.includes(name)).length,
  ];
}

before(async () => {
  cluster = await startPrivateCluster({ shards: 6, standbys: 1, logNodes: 1, dataNodes: 2 });
  db = await connect(cluster.configPath, { timeoutMs: 60_000 });
});

after(async () => {
  await db?.close();
  const added = cluster.config.nodes.find(({ name }) => name === 'data3');
  if (added) await stopNode(added, 'SIGKILL');
  await cluster.stop();
});

test('the recipe gives a new node its share, and no transfer fails', async () => {
  const page = readFileSync(join(ROOT, 'docs/operations.md'), 'utf8');
  const [, script] = /^## Adding a data node\n.*?^```sh\n(.*?)\n```/ms.exec(page);
  const [up, dryRun, rebalance, ...rest] = script.split('\n').map((line) => line.split(' ').slice(1));
  assert.deepEqual(rest, []);
  const load = await startTransfers(db);
  await cluster.place({ name: 'data3', roles: ['data'] });
  await run(...up);
  assert.match(await run(...dryRun, '--seconds', '1'), /^Would make \d moves:.*from data\d to data3/s);
  assert.deepEqual(await copiesOn('data3'), [0, 0]);
  const { moves, after: shares } = await json(...rebalance, '--seconds', '1');
  await load.goesOn();
  await load.stop();

  const { shards } = await db.status();
  for (const { shard, to } of moves)
    assert.deepEqual([shards[shard].node, shards[shard].standbys], [to.node, to.standbys]);
  for (const share of shares) assert.deepEqual(await copiesOn(share.node), [share.shards, share.standbys]);
  const added = shares.find(({ node }) => node === 'data3');
  assert.ok(added.shards > 0 && added.bytes > 0 && shares.some(({ load }) => load > 0));
});

test('two busy shards on one node are parted', async () => {
  const { shards } = await db.status();
  const busy = shards.filter(({ node }) => shards.filter((other) => other.node === node).length > 1);
  const hot = busy.filter(({ node }) => node === busy[0].node).slice(0, 2);
  const count = 'WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 50000) SELECT count(*) FROM n';
  let running = true;
  const reading = hot.map(async ({ id }) => {
    assert.equal(await db.locate('account', id), id);
    while (running) await db.query(`SELECT (${count}) FROM account WHERE id = ?`, [id]);
  });
  const { moves } = await json('rebalance', '--dry-run', '--seconds', '1').finally(() => {
    running = false;
  });
  await Promise.all(reading);
  const [one, other] = hot.map(({ id, node }) => moves.find(({ shard }) => shard === id)?.to.node ?? node);
  assert.notEqual(one, other);
});

test('a drained node shows as drained, and is left out until undrain', async () => {
  await run('drain', 'data3');
  assert.match(await run('status'), /^data3 .* up, drained$/m);
  assert.match(await run('rebalance', '--seconds', '0'), /data3 is left out: it is drained/);
  assert.deepEqual(await copiesOn('data3'), [0, 0]);
  await run('undrain', 'data3');
  assert.doesNotMatch(await run('status'), /drained|Warning/);
  await run('rebalance', '--seconds', '0');
  for (const node of ['data1', 'data2', 'data3']) assert.deepEqual(await copiesOn(node), [2, 2]);
  assert.match(await run('rebalance', '--seconds', '0'), /^No move would/);
});

test('a spare that the others refuse is no spare, and the missing standbys are a warning', async () => {
  await Promise.all([cluster.kill('data2'), stopNode(nodeOf(cluster.config, 'data3'), 'SIGKILL')]);
  const settings = JSON.parse(readFileSync(cluster.configPath, 'utf8'));
  writeFileSync(join(cluster.folder, 'other.json'), JSON.stringify({ ...settings, name: 'other' }));
  await cluster.wipe('data2');
  await run('up', 'data2', '--config', 'other.json');
  try {
    const isServed = ({ shards }) => shards.every(({ node }) => node === 'data1');
    await eventually(async () => isServed(await db.status()));
    const status = await run('status');
    assert.match(status, /^Serving, but cannot survive the failure of log1 or data1\./);
    assert.match(status, /^Warning: No standby is ready for shard 0, 1, 2, 3, 4, 5\. That takes 2 data nodes/m);
    assert.match(status, /^data2 .* up: .*cannot connect to log1/m);
  } finally {
    await stopNode(nodeOf(cluster.config, 'data2'), 'SIGKILL');
  }
});
