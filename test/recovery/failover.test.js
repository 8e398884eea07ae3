import assert from 'node:assert/strict';
import { test } from 'node:test';
import { HEARTBEATS } from '#src/cluster/supervisor/messages.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

const hasStandbys = ({ shards }) => shards.every(({ node, standbys }) => node !== null && standbys.length === 1);

/** Stops a node's main thread, while its heartbeat thread reports the node as busy. */
async function keepBusy({ world, topology }, node, durationMs) {
  const thread = `${node}/sideline`;
  const { network } = world.process(thread)?.runtime ?? world.start(thread);
  world.pause(node);
  for (let busyMs = 500; busyMs <= durationMs; busyMs += 500) {
    await world.run(500);
    for (const to of topology.coordinators) network.send(to, HEARTBEATS, { type: 'busy', node, busyMs });
  }
  world.resume(node);
  await world.run(1000);
}

test('at a cold start shards are spread evenly, although the data nodes start late and one by one', async (t) => {
  const cluster = new SimulatedCluster({ shards: 6, dataNodes: 3 });
  t.after(() => cluster.close());
  const { world, topology } = cluster;
  for (const node of topology.dataNodes) world.crash(node);
  await world.run(10_000);
  for (const node of topology.dataNodes) {
    world.restart(node);
    await world.run(1000);
  }
  const { shards } = await world.until(cluster.connect().status());
  assert.deepEqual(
    shards.map(({ node }) => node),
    ['data1', 'data2', 'data3', 'data1', 'data2', 'data3'],
  );
});

test('a cold start does not wait for ever for a data node that stays away', async (t) => {
  const bank = await SimulatedBank.open(t);
  bank.restartAll();
  bank.world.crash('data1');
  await bank.startPaying();
  assert.deepEqual(new Set(bank.hosts), new Set(['data2']));
  await bank.audit();
});

testBothTerminations('standbys take over from a crashed node at once', { dataNodes: 3, standbys: 1 }, async (bank) => {
  const before = await bank.untilStatus(hasStandbys);
  await bank.startPaying();
  bank.world.crash('data1');
  await bank.world.until(() => !bank.hosts.includes('data1'), 500);
  const heirs = before.shards.map(({ node, standbys }) => (node === 'data1' ? standbys[0] : node));
  assert.deepEqual(bank.hosts, heirs);
  await bank.untilStatus(hasStandbys);
  await bank.audit();
});

testBothTerminations('a node that falls silent is replaced, with no error for clients', {}, async (bank) => {
  await bank.startPaying();
  bank.world.crash('data2', { silent: true });
  await bank.payMore(40);
  assert.deepEqual(new Set(bank.hosts), new Set(['data1']));
  await bank.audit();
});

testBothTerminations(
  'a node that leads and holds shards is replaced in both',
  { combined: true, dataNodes: 3 },
  async (bank) => {
    await bank.startPaying();
    const leader = await bank.leader();
    bank.world.crash(leader);
    await bank.world.until(() => !bank.hosts.includes(leader), 1000);
    await bank.payMore();
    await bank.audit();
  },
);

testBothTerminations('a paused node that was replaced shows no old row, and becomes a spare', {}, async (bank) => {
  const { world, db } = bank;
  const reader = bank.connect();
  const read = () => reader.query('SELECT balance FROM account WHERE id = 0');
  await world.until(read());
  const old = bank.hostOf(await world.until(db.locate('account', 0)));
  world.pause(old);
  await world.until(db.query('UPDATE account SET balance = 77 WHERE id = 0'));

  // Neither the reader nor the old node is told of the change, so only the log stands between them.
  const isNews = ({ to, service }) => (to === old ? service === 'assignment' : service === 'directory-reply');
  const news = world.network.hold(isNews);
  const askedNodes = new Set();
  world.network.tap(({ from, to }) => from === bank.nameOf(reader) && askedNodes.add(to));
  const reading = read();
  world.resume(old);
  await world.run(1000);
  assert.ok(askedNodes.has(old));
  news.discard();
  assert.deepEqual((await world.until(reading)).rows, [{ balance: 77 }]);

  await world.run(5000);
  assert.ok(!bank.hosts.includes(old));
  assert.deepEqual(
    [...world.process(old).gauges].filter(({ name }) => name === 'shard_memory_bytes'),
    [],
  );
  await world.until(db.move(0, old));
});

testBothTerminations(
  'an idle node finds out that it was replaced, although its successor is dead and only a client knew that one',
  { shards: 1 },
  async (bank) => {
    const { world, db, topology } = bank;
    const setBalance = (balance) => world.until(db.query('UPDATE account SET balance = ? WHERE id = 0', [balance]));
    const old = bank.hostOf(0);
    await world.run(2000);
    world.network.isolate(old);
    await setBalance(77);

    world.crash(bank.hostOf(0));
    for (const node of topology.coordinators) world.restart(node);
    await world.run(5000);
    world.network.heal();
    assert.deepEqual((await world.until(db.query('SELECT balance FROM account WHERE id = 0'))).rows, [{ balance: 77 }]);
    await setBalance(78);
  },
);

test('a change of leader disturbs no shard and no standby', async (t) => {
  const bank = await SimulatedBank.open(t, { dataNodes: 3, standbys: 1 });
  await bank.world.until(bank.db.move(0, 'data2'));
  await bank.world.run(1000);
  const before = await bank.untilStatus(hasStandbys);
  for (let change = 0; change < 3; change++) {
    const leader = await bank.leader();
    bank.world.crash(leader);
    await bank.untilStatus((status) => ![null, leader].includes(status.leader));
    bank.world.restart(leader);
    await bank.world.run(4000);
  }
  assert.deepEqual((await bank.status()).shards, before.shards);
});

test('supervisors that wake from a pause do not take the data nodes for dead', async (t) => {
  const bank = await SimulatedBank.open(t);
  const { world, topology } = bank;
  for (const node of topology.coordinators) world.pause(node);
  const late = world.network.hold({ from: 'data2' });
  await world.run(20_000);
  for (const node of topology.coordinators) world.resume(node);
  await world.run(1000);
  late.release();
  await world.run(5000);
  assert.equal(bank.incarnations, 4);
});

test('a busy node keeps its shards, a stuck one loses them, and the same work then moves nothing', async (t) => {
  const bank = await SimulatedBank.open(t);
  await keepBusy(bank, 'data1', 30_000);
  assert.equal(bank.incarnations, 4);

  await keepBusy(bank, 'data1', 50_000);
  assert.deepEqual(new Set(bank.hosts), new Set(['data2']));

  await keepBusy(bank, 'data2', 50_000);
  assert.deepEqual(new Set(bank.hosts), new Set(['data2']));
});

test('a machine that stalls again and again causes one failover, not a loop', async (t) => {
  const bank = await SimulatedBank.open(t);
  for (let stall = 0; stall < 5; stall++) {
    const node = bank.hostOf(0);
    bank.world.pause(node);
    await bank.world.run(3500);
    bank.world.resume(node);
    await bank.world.run(1000);
  }
  assert.equal(bank.incarnations, 4 + 2);
});

test('assignments that arrive late, in any order, change nothing', async (t) => {
  const bank = await SimulatedBank.open(t);
  const { world, db } = bank;
  const sent = [];
  const stopTapping = world.network.tap((envelope) => envelope.service === 'assignment' && sent.push(envelope));
  for (const node of ['data2', 'data1', 'data2']) await world.until(db.move(0, node));
  stopTapping();
  const { incarnations } = bank;
  for (const envelope of sent.reverse()) {
    world.process(envelope.to).deliver(envelope);
    await world.run(20);
  }
  await world.run(1000);
  assert.equal(bank.incarnations, incarnations);
  await bank.startPaying();
  await bank.audit();
});

test('a node says what it is waiting for', async (t) => {
  const bank = await SimulatedBank.open(t);
  const { world, topology } = bank;
  await bank.untilReady();
  for (const node of topology.coordinators) world.crash(node);
  await world.run(3000);
  assert.match(world.process('data1').value.waitingFor(), /word from the leading coordinator/);

  world.network.hold(({ to, service }) => to === 'data2' && service !== 'assignment');
  world.crash('data1');
  for (const node of topology.coordinators) world.restart(node);
  await world.until(() => /shard 0 to catch up/.test(world.process('data2').value.waitingFor()));
});

const WARM = { shards: 1, dataNodes: 3, standbys: 1 };

/** Keeps a node from loading any shard. */
const stallLoading = ({ world }, node) =>
  world.network.hold(({ to, service }) => to === node && service === 'archive-client');

test('with standbys, earlier stalls do not make a failover slow', async (t) => {
  const bank = await SimulatedBank.open(t, WARM);
  const { world } = bank;
  for (const stallMs of [2600, 4000, 7000]) {
    await bank.untilStatus(hasStandbys);
    const node = bank.hostOf(0);
    world.pause(node);
    await world.run(Math.min(stallMs, 3600));
    if (stallMs > 3600) assert.notEqual(bank.hostOf(0), node);
    world.resume(node);
    await world.run(1000);
  }
});

test('a standby that comes back from a pause is kept, and not the one that is loading in its place', async (t) => {
  const bank = await SimulatedBank.open(t, WARM);
  const { world } = bank;
  await world.run(6000);
  // Whichever node is the standby, it comes after the spare by name in one of these two turns.
  for (let turn = 0; turn < 2; turn++) {
    const [{ node, standbys }] = (await bank.untilStatus(hasStandbys)).shards;
    const spare = bank.topology.dataNodes.find((each) => each !== node && each !== standbys[0]);
    const loading = stallLoading(bank, spare);
    world.pause(standbys[0]);
    await world.run(7000);
    world.resume(standbys[0]);
    await world.run(2000);
    assert.deepEqual((await bank.status()).shards[0].standbys, standbys);
    loading.release();
    world.crash(standbys[0]);
    await bank.untilStatus(({ shards }) => shards[0].standbys[0] === spare);
    world.restart(standbys[0]);
    await bank.untilReady();
  }
});

test('a standby takes over without waiting for the node that the shard was about to return to', async (t) => {
  const bank = await SimulatedBank.open(t, WARM);
  const { world } = bank;
  const home = bank.hostOf(0);
  world.process(home).value.handOver(() => {});
  await world.until(() => bank.hostOf(0) !== home);
  world.crash(home);
  const [{ node, standbys }] = (await bank.untilStatus(hasStandbys)).shards;
  stallLoading(bank, home);
  world.restart(home);
  await world.run(1000);
  world.crash(node);
  await world.until(() => bank.hostOf(0) === standbys[0], 1000);
});

testBothTerminations(
  "an earlier cluster's data node sets off no failovers in a new one",
  { shards: 1 },
  async (bank) => {
    const { world, topology } = bank;
    for (const node of ['data2', 'data1', 'data2', 'data1']) await world.until(bank.db.move(0, node));
    for (const node of [...topology.acceptors, 'data2']) {
      world.crash(node);
      world.disk(node).wipe();
    }
    for (const node of ['log1', 'log2']) world.restart(node);
    await world.run(2000);
    // Sockets turn it away from the moment that the cluster is founded.
    world.crash('data1');
    const { incarnations } = bank;
    for (const node of ['log3', 'data2']) world.restart(node);
    const claims = [];
    world.network.tap(({ from, message }) => {
      if (from === 'data2' && message.type === 'report') claims.push(...message.shards.map((held) => held.incarnation));
    });
    await world.run(6000);
    assert.equal(bank.incarnations, incarnations + 1);
    assert.equal(new Set(claims.filter((incarnation) => incarnation > 0)).size, 1);
  },
);

test('the shards that fail over together read the log together', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 32 });
  const { world, incarnations } = bank;
  let claimsRead = 0;
  world.network.tap(({ message }) => {
    claimsRead += message.answer?.records?.filter(({ type }) => type === 'claim').length ?? 0;
  });
  world.crash('data1');
  await world.until(() => bank.incarnations === incarnations + 16);
  // Each of 16 followers needs 48 claims.
  assert.ok(claimsRead > 0 && claimsRead < (16 * 48) / 2, `${claimsRead} claims were read`);
});
