// The whole cluster on several log groups. `npm run simulate -- --groups 3` runs many more seeds.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { procedure } from 'sprintdb';
import { Database } from '#src/client/database.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';
import { describeFailure, simulate } from './simulation.js';

const procedures = {
  add: procedure({
    key: ({ id }) => id,
    run: (shard, { id }) => shard.run('UPDATE item SET n = n + 1 WHERE id = ?', [id]),
  }),
};

/** Gives a row on each shard. */
async function start(t, options) {
  const cluster = new SimulatedCluster({ groups: 3, shards: 3, procedures, ...options });
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect({ timeoutMs: 8000 });
  const values = Array.from({ length: 40 }, (_, id) => `(${id})`);
  await world.until(
    db.exec(`CREATE TABLE item (id INTEGER PRIMARY KEY, n DEFAULT 0, pad); PARTITION TABLE item ON (id);
      INSERT INTO item (id) VALUES ${values}`),
  );
  const ids = [];
  for (const id of values.keys()) ids[await world.until(db.locate('item', id))] ??= id;
  const add = (...shards) => world.until(db.callAll(shards.map((shard) => ['add', { id: ids[shard] }])));
  const total = async () => (await world.until(db.query('SELECT total(n) AS n FROM item'))).rows[0].n;
  return { cluster, world, db, ids, add, total, nodesOf: (group) => cluster.topology.groups[group].acceptors };
}

for (const lost of [0, 1]) {
  test(`without the majority of group ${lost}, the other groups' shards serve, even after calls that needed it`, async (t) => {
    const { world, add, total, nodesOf } = await start(t);
    const other = 1 - lost;
    await add(0, 1, 2);
    for (const node of nodesOf(lost).slice(1)) world.crash(node);
    await add(other, 2);
    await assert.rejects(add(lost, other), ({ code }) => ['UNAVAILABLE', 'OUTCOME_UNKNOWN', 'TIMEOUT'].includes(code));
    await world.run(4000);
    await add(other, 2);
    for (const node of nodesOf(lost).slice(1)) world.restart(node);
    await add(0, 1, 2);
    assert.equal(await total(), 10);
  });
}

test('while a group is down and its shards have no node, a new client connects, and the other shards get standbys', async (t) => {
  const { cluster, world, db, ids, nodesOf } = await start(t, { dataNodes: 3, standbys: 1 });
  const shardsOf = async (client) => (await world.until(client.status())).shards;
  await world.run(2000);
  const lost = (await shardsOf(db))[1].node;
  for (const node of [...nodesOf(1).slice(1), lost]) world.crash(node);
  const late = cluster.connect({ timeoutMs: 8000 });
  await world.until(Database.waitUntilServed(late, 8000));
  for (const shard of [0, 2]) await world.until(late.query('UPDATE item SET n = 1 WHERE id = ?', [ids[shard]]));
  await world.run(10_000);
  const shards = await shardsOf(late);
  assert.equal(shards[1].node, null);
  for (const shard of [0, 2]) assert.equal(shards[shard].standbys.filter((node) => node !== lost).length, 1);
});

for (const lost of [0, 1]) {
  test(`work that any shard could do avoids group ${lost} once a request has stalled there`, async (t) => {
    const { world, db, add, nodesOf } = await start(t);
    for (const node of nodesOf(lost).slice(1)) world.crash(node);
    await assert.rejects(add(lost));
    for (let turn = 0; turn < 3; turn++) {
      await world.until(db.query('SELECT 1'), 500);
      await world.until(
        db.transaction((tx) => tx.query('SELECT 1')),
        500,
      );
    }
  });
}

test('a shard that has stalled gets its share of such work again after a minute', async (t) => {
  const { world, db, add, nodesOf } = await start(t);
  for (const node of nodesOf(1).slice(1)) world.crash(node);
  await assert.rejects(add(1));
  for (const node of nodesOf(1).slice(1)) world.restart(node);
  const asked = new Set();
  world.network.tap(({ service, message }) => {
    if (message.type === 'ask' && service.startsWith('shard-')) asked.add(service);
  });
  const shardsAsked = async () => {
    asked.clear();
    for (let turn = 0; turn < 3; turn++) await world.until(db.query('SELECT 1'));
    return [...asked].sort();
  };
  assert.deepEqual(await shardsAsked(), ['shard-0', 'shard-2']);
  await world.run(61_000);
  assert.deepEqual(await shardsAsked(), ['shard-0', 'shard-1', 'shard-2']);
});

test('a reshard that would leave a group without shards is refused', async (t) => {
  const { world, db } = await start(t);
  await assert.rejects(world.until(db.reshard(2)), {
    code: 'MISUSE',
    message: /Each of the 3 log groups needs a shard/,
  });
});

test('a shard that waits for a lost home goes on serving, and is moved once the home is back', async (t) => {
  const { cluster, world, db, ids, total, nodesOf } = await start(t);
  const hostOf = async (shard) => (await world.until(db.status())).shards[shard].node;
  const source = await hostOf(0);
  const destination = cluster.topology.dataNodes.find((node) => node !== source);
  let spare = ids[0] + 1;
  while ((await world.until(db.locate('item', spare))) !== 0) spare++;
  const update = 'UPDATE item SET n = n + 1 WHERE id = ?';
  const stranded = await world.until(db.begin());
  for (const shard of [0, 1]) await world.until(stranded.query(update, [ids[shard]]));
  for (const node of nodesOf(1).slice(1)) world.crash(node);
  const committing = stranded.commit().catch(() => {});
  await world.run(2500);
  const move = db.move(0, destination, { timeoutMs: 60_000 });
  await world.run(3000);
  await world.until(db.query(update, [spare]), 500);
  assert.equal(await hostOf(0), source);
  for (const node of nodesOf(1).slice(1)) world.restart(node);
  await world.until(Promise.all([move, committing]));
  assert.equal(await hostOf(0), destination);
  assert.ok([1, 3].includes(await total()));
});

test('a group checkpoints and truncates by itself, with the shards that a reshard has added to it', async (t) => {
  const { cluster, world, db, add, total, nodesOf } = await start(t, { checkpointBytes: 2000 });
  await add(0, 1, 2);
  await world.until(db.reshard(5));
  let id = 0;
  while ((await world.until(db.locate('item', id))) !== 4) id++;
  await world.run(2000);
  for (const node of nodesOf(2)) world.crash(node);
  const [stored, truncating] = [new Set(), new Set()];
  world.network.tap(({ to, service, message }) => {
    if (!nodesOf(1).includes(to)) return;
    if (message.type === 'offer') stored.add(message.entry.name);
    if (service === 'acceptor' && message.type === 'truncate') truncating.add(to);
  });
  await world.until(db.query('UPDATE item SET n = n + 1, pad = ? WHERE id = ?', [new Uint8Array(200_000), id]));
  await world.until(() => stored.size >= 2 && truncating.size === 3);
  assert.deepEqual([...stored].sort(), ['shard-1', 'shard-4']);
  cluster.restartAll();
  assert.equal(await total(), 4);
});

test('data that was written with one group is refused with two, and the other way round', async (t) => {
  for (const before of [1, 2]) {
    const cluster = new SimulatedCluster({ groups: before });
    t.after(() => cluster.close());
    const { world, topology } = cluster;
    await world.until(() => cluster.isReady('log1'));
    topology.groups = before === 2 ? undefined : [topology, { acceptors: ['log4'], coordinators: ['log4'] }];
    world.restart('log1');
    const { message } = await world.until(() => world.process('log1').halted);
    assert.match(message, new RegExp(`created with groups = ${before}, but the configuration now has ${3 - before}`));
  }
});

test('a few seeds pass on three groups', async () => {
  for (let seed = 1; seed <= 2; seed++) {
    const run = { seed, termination: 'coordinated', groups: 3 };
    const { error, counts } = await simulate(run);
    if (error) assert.fail(describeFailure(run, error));
    assert.ok(counts.log_group_entries > 0);
  }
});

test('followers that have read the empty log of a group get all its rows when its real disks return', async (t) => {
  const { cluster, world } = await start(t, { groups: 2, shards: 2 });
  const group = cluster.topology.groups[1].acceptors;
  for (const node of cluster.nodes) world.crash(node);
  const disk = world.disk.bind(world);
  const emptied = t.mock.method(world, 'disk', (node) => disk(group.includes(node) ? `${node}-empty` : node));
  for (const node of cluster.nodes) world.restart(node);
  await world.run(4000);
  for (const node of group) world.crash(node);
  emptied.mock.restore();
  for (const node of group) world.restart(node);
  const { rows } = await world.until(cluster.connect().query('SELECT count(*) AS n FROM item'));
  assert.deepEqual(rows, [{ n: 40 }]);
});
