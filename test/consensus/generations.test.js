import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LogNode } from '#src/consensus/log-node.js';
import { acceptorService } from '#src/consensus/paxos/messages.js';
import { bytesOf, LogCluster, textOf } from '../support/log-cluster.js';

const FIRST_SEGMENT = 'journal-0000000001';

const haltOf = (cluster, name) => cluster.world.until(() => cluster.world.process(name).halted);

/** Saves a node's files, and returns a function that restores them, as when an old machine returns. */
function keepDisk(cluster, name) {
  const disk = cluster.world.disk(name);
  const files = disk.list().map((file) => [file, Buffer.from(disk.bytes(file))]);
  return (onto = cluster) => {
    onto.world.crash(name);
    onto.world.disk(name).wipe();
    const mounted = onto.world.disk(name).mount();
    for (const [file, bytes] of files) mounted.open(file).append([bytes]);
    onto.world.restart(name);
  };
}

test('a cluster is founded only when all its log nodes report empty', async (t) => {
  const cluster = new LogCluster(t);
  cluster.start('log1', 'log2');
  await cluster.world.run(10_000);
  assert.match(cluster.node('log1').waitingFor, /every log node to start.*missing: log3/);
  assert.equal(cluster.node('log2').identity, undefined);
  cluster.start('log3');
  await cluster.serving();
  assert.equal(new Set(cluster.members.map((name) => cluster.node(name).identity)).size, 1);
});

test('a founding survives a crash or a wipe at any moment', async (t) => {
  for (let seed = 0; seed < 150; seed++) {
    const cluster = new LogCluster(t, { seed, reordering: 0.3, duplication: 0.2, lateMs: 20 });
    const { world, members } = cluster;
    cluster.start(...members);
    await world.run(world.random.between(0, 20));
    if (seed % 2) cluster.wipe(world.random.pick(members));
    else for (const name of members) world.restart(name);
    await cluster.serving();
    assert.equal(new Set(members.map((name) => cluster.node(name).identity)).size, 1, `seed ${seed}`);
  }
});

test('each log node in turn can be wiped, and nothing is lost', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader();
  for (const name of cluster.members) {
    await cluster.decide(leader, `before ${name}`);
    cluster.wipe(name);
    await cluster.serving(name);
  }
  assert.deepEqual(await cluster.history(), ['before log1', 'before log2', 'before log3']);
});

test('a wiped acceptor does not vote until a majority of the others has let it in', async (t) => {
  const cluster = await LogCluster.founded(t);
  cluster.world.crash('log3');
  await cluster.decide(await cluster.leader(cluster.paxos('old')), 'only on log1 and log2');
  cluster.world.crash('old');
  cluster.world.crash('log2');
  cluster.wipe('log1');
  cluster.world.restart('log3');
  const history = cluster.paxos();
  history.lead('log', { elected: () => assert.ok(cluster.isServing('log2')), decided() {}, deposed() {} });
  await cluster.world.run(10_000);
  assert.match(cluster.node('log1').waitingFor, /2 intact log nodes among log2, log3/);

  cluster.world.restart('log2');
  await cluster.serving();
  history.close();
  cluster.world.crash('log2');
  assert.deepEqual(await cluster.history(), ['only on log1 and log2']);
});

test('two wiped log nodes of three never found a new cluster over the survivor', async (t) => {
  const cluster = await LogCluster.founded(t);
  const { identity } = cluster.node('log3');
  cluster.wipe('log1');
  cluster.wipe('log2');
  await cluster.world.run(10_000);
  assert.deepEqual([cluster.isServing('log1'), cluster.isServing('log2')], [false, false]);
  assert.equal(cluster.node('log1').identity, identity);
});

test('a vote stops counting, in a quorum that is being gathered, when its acceptor is wiped', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader(cluster.paxos('leader'));
  const proposalsTo = (to) => cluster.network.hold({ from: 'leader', to });
  const [second] = [proposalsTo('log2'), proposalsTo('log3')];
  leader.propose('fragile');
  await cluster.world.run(50);
  const first = proposalsTo('log1');
  cluster.wipe('log1');
  await cluster.serving('log1');

  second.release();
  await cluster.world.run(2000);
  assert.equal(leader.decided.size, 0, 'only log2 has the value');
  first.release();
  await cluster.world.until(() => leader.decided.size === 1);
});

test('a new generation keeps the promises of the old one', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  cluster.network.isolate('old');
  cluster.network.cut('new', 'log3');
  await cluster.leader(cluster.paxos('new'));
  cluster.world.crash('new');
  cluster.wipe('log1');
  await cluster.serving('log1');

  cluster.network.heal();
  cluster.network.cut('old', 'log2');
  old.propose('from a deposed leader');
  await cluster.world.until(() => old.deposed);
  assert.equal(old.decided.size, 0);
});

test('a vote that a new generation only copied makes no quorum for a learner', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  cluster.network.cut('old', 'log1');
  cluster.network.cut('old', 'log2');
  old.propose('on log3 alone');
  await cluster.world.run(50);
  cluster.world.crash('old');
  cluster.network.cut('new', 'log3');
  const successor = await cluster.leader(cluster.paxos('new'));
  cluster.wipe('log1');
  await cluster.serving('log1');

  const learned = new Promise((done) => cluster.paxos().learn('log', 0, done, true));
  await cluster.world.run(500);
  await cluster.decide(successor, 'the decision');
  assert.equal(textOf(await cluster.world.until(learned)), 'the decision');
});

test('a damaged acceptor names the file and offset, sets its files aside and rejoins', async (t) => {
  const cluster = await LogCluster.founded(t);
  await cluster.decide(await cluster.leader(), 'precious');
  await cluster.world.run(50);
  const disk = cluster.world.disk('log2');
  disk.damage(FIRST_SEGMENT, disk.bytes(FIRST_SEGMENT).indexOf('precious'));
  cluster.world.restart('log2', { unsynced: 'kept' });
  await cluster.serving('log2');
  assert.match(
    cluster.world.logs.find(({ level }) => level === 'error').message,
    /log2\/journal-0+1 is damaged at offset \d+/,
  );
  assert.ok(disk.list().includes(`damaged-${FIRST_SEGMENT}`));
  cluster.world.crash('log1');
  assert.deepEqual(await cluster.history(), ['precious']);
});

test('damage that a read finds is never served, and the acceptor rejoins without a restart', async (t) => {
  const cluster = await LogCluster.founded(t);
  await cluster.decide(await cluster.leader(), 'precious');
  await cluster.world.run(100);
  const disk = cluster.world.disk('log2');
  disk.damage(FIRST_SEGMENT, disk.bytes(FIRST_SEGMENT).indexOf('precious'));
  const reader = cluster.paxos('reader');
  cluster.network.cut('reader', 'log1');
  cluster.network.cut('reader', 'log3');
  const read = async () => (await cluster.call((done) => reader.read('log', 0, done))).values.map(textOf);
  assert.deepEqual(await read(), []);
  await cluster.world.until(() => cluster.world.counts.log_node_rejoins === 1);
  assert.deepEqual(await read(), ['precious']);
});

test('log nodes that are all damaged do not start again as an empty cluster', async (t) => {
  const cluster = await LogCluster.founded(t);
  for (const name of cluster.members) cluster.world.disk(name).damage(FIRST_SEGMENT, 40);
  for (const name of cluster.members) cluster.world.restart(name);
  await cluster.world.run(5000);
  for (const name of cluster.members) assert.match(cluster.node(name).waitingFor, /after damage to its disk/);
});

for (const [what, harm, message] of [
  [
    'a flipped bit',
    (disk) => disk.damage(FIRST_SEGMENT, 40),
    /log1\/journal-0+1 is damaged at offset 31.*Restore a backup/,
  ],
  ['a journal of zeros', (disk) => disk.bytes(FIRST_SEGMENT).fill(0), /is damaged at offset 0/],
  ['checkpoints but no journal', (disk) => disk.mount().remove(FIRST_SEGMENT), /journal-0+1 is/],
]) {
  test(`a single acceptor with ${what} refuses to open, and leaves its checkpoints alone`, async (t) => {
    const cluster = await LogCluster.founded(t, { size: 1 });
    const { archive, scratch } = cluster.archive();
    await cluster.call((done) => archive.put('shard', { version: 1, metadata: bytesOf('') }, scratch.create(), done));
    cluster.world.crash('log1', { unsynced: 'kept' });
    harm(cluster.world.disk('log1'));
    for (let attempt = 0; attempt < 2; attempt++) {
      cluster.world.restart('log1');
      assert.match((await haltOf(cluster, 'log1')).message, message);
    }
    assert.ok(cluster.world.disk('log1').list()[0].startsWith('archive-'));
  });
}

test('a setting that differs from the founding is refused by name, on a wiped node too', async (t) => {
  const cluster = await LogCluster.founded(t, { node: { settings: { shards: 4 } } });
  cluster.nodeOptions = { ...cluster.nodeOptions, settings: { shards: 8 } };
  cluster.world.restart('log1');
  cluster.wipe('log2');
  for (const name of ['log1', 'log2']) {
    const { code, message } = await haltOf(cluster, name);
    assert.equal(code, 'CONFIG');
    assert.match(message, /created with shards = 4, but the configuration now has 8/);
  }
});

test("a log node with another cluster's disk never votes", async (t) => {
  const cluster = await LogCluster.founded(t, { seed: 1 });
  keepDisk(await LogCluster.founded(t, { seed: 2 }), 'log2')(cluster);
  cluster.network.tap(({ from, service }) => assert.ok(from !== 'log2' || service === 'membership'));
  await cluster.decide(await cluster.leader(), 'one');
  assert.match((await haltOf(cluster, 'log2')).message, /log2 holds the data of cluster \w+, and the other/);
});

test('a replaced log node that is started again stops, and says why', async (t) => {
  const cluster = await LogCluster.founded(t);
  const bringBackOldMachine = keepDisk(cluster, 'log3');
  cluster.wipe('log3');
  await cluster.serving('log3');
  bringBackOldMachine();
  assert.match((await haltOf(cluster, 'log3')).message, /log3 has been replaced by a newer generation/);
});

test('a replaced log node that was only cut off, and is still reached, counts toward no quorum', async (t) => {
  const cluster = await LogCluster.founded(t);
  const { world, network } = cluster;
  const stale = await cluster.leader(cluster.paxos('stale'));
  // The new machine answers to the same name. Every node but `stale` has been given its address.
  const reachedAs = (to) => (to === 'log3' ? 'new log3' : to);
  network.hold(({ from, to }) => from === 'log3' && to !== 'stale');
  const redirected = network.hold((envelope) => {
    if (envelope.from === 'stale' || envelope.to !== 'log3') return false;
    world.after(1, () => world.process(reachedAs(envelope.to)).deliver(envelope));
    return true;
  });
  world.start('new log3', (runtime) => {
    const send = (to, service, message) =>
      world.after(1, () => world.process(to).deliver({ from: 'log3', service: service.name, message }));
    return new LogNode({ ...runtime, network: { ...runtime.network, self: 'log3', send } }, cluster.nodeOptions);
  });
  await cluster.serving('new log3');

  network.cut('fresh', 'log2');
  await cluster.decide(await cluster.leader(cluster.paxos('fresh')), 'by log1 and the new log3');
  network.cut('stale', 'log1');
  stale.propose('by log2 and the old log3');
  stale.leadership.barrier(() => assert.fail('a deposed leader passed its barrier'));
  await world.run(3000);
  assert.ok(redirected.held.length > 0 && cluster.isServing('log3'));
  assert.notEqual(stale.decided.get(0), 'by log2 and the old log3');
});

test('a decision that a new generation copies outlasts its restart, although it had copied an older vote for that value', async (t) => {
  const cluster = await LogCluster.founded(t, { size: 5 });
  const { world, network } = cluster;
  const proposer = world.start('proposer');
  const round = (epoch) => ({ epoch, attempt: 0, proposer: `leader${epoch}` });
  const send = async (acceptors, epoch, message) => {
    const request = { log: 'log', round: round(epoch), decided: [], decidedBelow: 0, ...message };
    for (const number of acceptors) proposer.network.send(`log${number}`, acceptorService, request);
    await world.run(10);
  };
  const propose = (acceptors, epoch, text) =>
    send(acceptors, epoch, { type: 'phase2a', proposals: [{ instance: 1, value: bytesOf(text) }] });
  await propose([2], 1, 'decided');
  await propose([4], 2, 'rival');
  await propose([1, 3, 5], 3, 'decided');
  await send([3], 3, { type: 'news', decided: [1] });

  // log1 copies the old vote first, then the decision, and the rival's vote last.
  network.cut('log5', 'log1');
  const late = ['log3', 'log4'].map((node) =>
    network.hold(({ from, to, message }) => from === node && to === 'log1' && message.body?.type === 'page'),
  );
  cluster.wipe('log1');
  await world.until(() => late.every(({ held }) => held.length > 0));
  for (const hold of late) {
    await world.run(20);
    hold.release();
  }
  await cluster.serving('log1');
  world.restart('log1');
  await cluster.serving('log1');
  for (const node of ['log3', 'log5']) world.crash(node);
  const value = await cluster.call((done) => cluster.paxos().recoverInstance('log', 1, bytesOf('new'), done));
  assert.equal(textOf(value), 'decided');
});
