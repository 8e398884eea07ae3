import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startRoles } from '#src/cluster/node/roles.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

const reports = (node, stage) => (envelope) =>
  envelope.from === node &&
  envelope.service === 'heartbeat' &&
  envelope.message.shards.some((held) => held.stage === stage);

/** Starts a data node that only its own configuration names. */
function join({ world, topology }, node) {
  const own = { ...topology, dataNodes: [...topology.dataNodes, node] };
  world.start(node, (runtime) => startRoles(runtime, own, { procedures: new Map() }));
}

async function terminate({ world }, node) {
  const roles = world.process(node).value;
  let handedOver = false;
  roles.handOver(() => {
    handedOver = true;
  });
  await world.until(() => handedOver, 5000);
  roles.close();
  world.crash(node);
}

testBothTerminations('shards move back and forth under load', {}, async (bank) => {
  await bank.startPaying({ restMs: 10 });
  for (const node of ['data2', 'data1', 'data1', 'data2']) {
    await bank.world.until(bank.db.move(0, node), 500);
    assert.equal(bank.hostOf(0), node);
    await bank.payMore();
  }
  assert.equal(bank.incarnations, 4 + 3);
  await bank.audit();
});

test('a shard serves on while its destination catches up', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1 });
  await bank.startPaying();
  const slowLog = bank.world.network.hold(({ to, service }) => to === 'data2' && service !== 'assignment');
  const move = bank.db.move(0, 'data2');
  await bank.payMore(100);
  assert.equal(bank.hostOf(0), 'data1');
  slowLog.release();
  await bank.world.until(move);
  await bank.audit();
});

test('when the source dies during a move, a standby serves until the destination has caught up', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 3, standbys: 1 });
  const { world } = bank;
  await bank.startPaying();
  await bank.untilStatus(({ shards }) => shards[0].standbys.includes('data2'));
  const slowLog = world.network.hold(({ to, service }) => to === 'data3' && service !== 'assignment');
  const move = bank.db.move(0, 'data3');
  await world.run(500);
  world.crash('data1');
  await bank.payMore(100);
  assert.equal(bank.hostOf(0), 'data2');
  slowLog.release();
  await world.until(move);
  assert.equal(bank.hostOf(0), 'data3');
  await bank.audit();
});

test('when the destination dies during a move, the source resumes with the state that it has', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1 });
  const { world } = bank;
  await bank.startPaying();
  const quiesced = world.network.hold(reports('data1', 'quiesced'));
  const move = bank.db.move(0, 'data2');
  await world.until(() => quiesced.held.length > 0);
  world.crash('data2');
  await assert.rejects(world.until(move), { code: 'UNAVAILABLE', message: /data2 is down/ });
  quiesced.release();
  await bank.payMore();
  assert.equal(bank.incarnations, 1);
  await bank.audit();
});

for (const stage of ['loading', 'ready', 'starting', 'serving']) {
  test(`a move outlives a leader that dies while the destination is ${stage}`, async (t) => {
    const bank = await SimulatedBank.open(t, { shards: 1 });
    const { world } = bank;
    await bank.startPaying();
    const leader = await bank.leader();
    const report = world.network.hold(reports('data2', stage));
    const move = bank.db.move(0, 'data2');
    await world.until(() => report.held.length > 0);
    world.crash(leader);
    report.release();
    await world.until(move);
    assert.equal(bank.incarnations, 2);
    await bank.audit();
  });
}

for (const standbys of [0, 1]) {
  test(`with ${standbys} standbys, a destination keeps its progress through a change of leader`, async (t) => {
    const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 3, standbys });
    const { world } = bank;
    await world.run(1000);
    const slowLog = world.network.hold(({ to, service }) => to === 'data3' && service !== 'assignment');
    const move = bank.db.move(0, 'data3');
    await world.run(1000);
    const holdings = new Set();
    world.network.tap(({ from, service, message }) => {
      if (from === 'data3' && service === 'heartbeat') holdings.add(message.shards.length);
    });
    world.crash(await bank.leader());
    await world.run(8000);
    slowLog.release();
    await world.until(move);
    assert.deepEqual([...holdings], [1]);
  });
}

test('a late copy of a move does not undo the next one', async (t) => {
  const { world, db, ...bank } = await SimulatedBank.open(t, { shards: 1 });
  const requests = [];
  world.network.tap((envelope) => envelope.message.type === 'move' && requests.push(envelope));
  for (const node of bank.topology.dataNodes.toReversed()) await world.until(db.move(0, node));
  world.process(requests[0].to).deliver(requests[0]);
  await world.run(1000);
  assert.equal((await world.until(db.status())).shards[0].node, 'data1');
});

test('a move or drain that cannot be done is refused with the reason', async (t) => {
  const { world, db } = await SimulatedBank.open(t);
  const refused = (request, code, message) => assert.rejects(world.until(request), { code, message });
  await refused(db.move(0, 'data9'), 'MISUSE', /no data node named "data9".*data1, data2/);
  await refused(db.drain('log1'), 'MISUSE', /no data node named "log1"/);
  world.crash('data2');
  await world.run(100);
  await refused(db.move(0, 'data2'), 'UNAVAILABLE', /data2 is down/);
  await refused(db.drain('data1'), 'UNAVAILABLE', /No other data node/);
});

test('a move to a node that has yet to take up its data role is refused', async (t) => {
  const { world, db, topology } = await SimulatedBank.open(t);
  topology.dataNodes.push('log1');
  await assert.rejects(world.until(db.move(0, 'log1')), { code: 'UNAVAILABLE', message: /without the data role/ });
});

for (const [arrival, dataNodes, arrive] of [
  ['restarted', 2, ({ world }) => world.restart('data2')],
  ['new', 1, (bank) => join(bank, 'data2')],
]) {
  for (const [request, ask, host] of [
    ['a move to it', (db) => db.move(0, 'data2'), 'data2'],
    ['a drain of it', (db) => db.drain('data2'), 'data1'],
    ['a drain of the only other', (db) => db.drain('data1'), 'data2'],
  ]) {
    test(`when the leader is the last to hear from a ${arrival} node, ${request} waits`, async (t) => {
      const bank = await SimulatedBank.open(t, { shards: 1, dataNodes });
      const { world, db } = bank;
      const late = world.network.hold({ from: 'data2', to: await bank.leader() });
      arrive(bank);
      await world.run(100);
      const answer = ask(db);
      await world.run(600);
      late.release();
      await world.until(answer);
      assert.equal((await bank.untilStatus(({ shards }) => shards[0].node !== null)).shards[0].node, host);
    });
  }
}

test('copies of a move that pile up at a stalled leader do not use up its wait for a new node', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 1 });
  const { world, db } = bank;
  const leader = await bank.leader();
  const late = world.network.hold({ from: 'data2', to: leader });
  world.pause(leader);
  join(bank, 'data2');
  const move = db.move(0, 'data2');
  await world.run(1350);
  world.resume(leader);
  await world.run(100);
  late.release();
  await world.until(move);
  assert.equal(bank.hostOf(0), 'data2');
});

testBothTerminations(
  'a drained node holds nothing, until no other is left',
  { dataNodes: 3, standbys: 1 },
  async (bank) => {
    const { world, db } = bank;
    await bank.startPaying();
    await world.until(db.drain('data1'));
    world.restart(await bank.leader());
    await world.run(4000);
    const { shards } = await bank.status();
    assert.deepEqual(new Set(shards.flatMap(({ node, standbys }) => [node, ...standbys])), new Set(['data2', 'data3']));

    world.crash('data2');
    world.crash('data3');
    await bank.payMore(40);
    assert.deepEqual(new Set(bank.hosts), new Set(['data1']));
    await bank.audit();
  },
);

test('a move to a drained node puts it back in service', async (t) => {
  const bank = await SimulatedBank.open(t);
  await bank.world.until(bank.db.drain('data1'));
  await bank.world.until(bank.db.move(3, 'data1'));
  await bank.world.run(2000);
  assert.deepEqual(bank.hosts, ['data2', 'data2', 'data2', 'data1']);
});

test('a data node that only its own configuration names joins and takes shards', async (t) => {
  const bank = await SimulatedBank.open(t);
  const { world, db } = bank;
  await bank.startPaying();
  join(bank, 'data3');
  await bank.untilStatus(({ nodes }) => nodes.some(({ name, up }) => name === 'data3' && up));
  await world.until(db.drain('data1'));
  await terminate(bank, 'data1');
  assert.deepEqual(bank.hosts, ['data3', 'data2', 'data3', 'data2']);
  await bank.audit();
});

testBothTerminations('a rolling restart fails nothing, and leaves each shard where it was', {}, async (bank) => {
  const before = bank.hosts;
  await bank.startPaying({ timeoutMs: 1000 });
  for (const node of bank.nodes) {
    await terminate(bank, node);
    await bank.world.until(() => !bank.hosts.includes(node), 50);
    await bank.payMore();
    bank.world.restart(node);
    await bank.untilReady();
    await bank.payMore();
  }
  await bank.world.run(1000);
  assert.deepEqual(bank.hosts, before);
  await bank.audit();
});

test('a handover ends when nobody can take the shards, or nobody is left to ask', async (t) => {
  const bank = await SimulatedBank.open(t);
  await terminate(bank, 'data1');
  await terminate(bank, 'data2');
  bank.restartAll();
  await bank.startPaying();
  for (const node of bank.nodes) await terminate(bank, node);
  bank.restartAll();
  await bank.payMore();
  await bank.audit();
});
