import assert from 'node:assert/strict';
import { test } from 'node:test';
import { acceptorService, peerService } from '#src/consensus/paxos/messages.js';
import { bytesOf, LogCluster, lead, textOf } from '../support/log-cluster.js';

const numbered = (count, size = 0) => Array.from({ length: count }, (_, index) => `value ${index}`.padEnd(size, '.'));
const truncate = (cluster, paxos, log, floor) =>
  cluster.call((done) => paxos.truncate(log, floor, bytesOf(`floor ${floor}`), done));

test('nothing is decided until a quorum has synced it', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader();
  cluster.world.disk('log2').syncMs = 3000;
  cluster.world.disk('log3').syncMs = 9000;
  leader.propose('paid');
  await cluster.world.run(2900);
  assert.equal(leader.decided.size, 0);
  await cluster.world.until(() => leader.decided.size === 1, 4000);

  for (const name of cluster.members) {
    cluster.world.disk(name).repair();
    cluster.world.restart(name, { unsynced: 'lost' });
  }
  cluster.world.crash('log1');
  assert.deepEqual(await cluster.history(), ['paid']);
});

test('a promise is not told before it is synced, and outlives a crash', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  cluster.network.isolate('old');
  await cluster.leader();
  for (const name of cluster.members) cluster.world.restart(name, { unsynced: 'lost' });
  cluster.network.heal();
  old.propose('late');
  await cluster.world.until(() => old.deposed);
  assert.equal(old.decided.size, 0);
});

for (const [fault, breakDisk, message] of [
  [
    'failed sync',
    (disk) => Object.assign(disk, { failingSyncs: true }),
    /log2 cannot use log2\/ \(EIO.*Repair the disk/,
  ],
  ['full disk', (disk) => disk.fill(), /log2 cannot use log2\/ \(ENOSPC.*The disk is full/],
]) {
  test(`a ${fault} stops that acceptor without a vote, the rest go on, and it can return`, async (t) => {
    const cluster = await LogCluster.founded(t);
    const leader = await cluster.leader();
    await cluster.world.run(100);
    breakDisk(cluster.world.disk('log2'));
    const votes = cluster.network.hold(({ from, message }) => from === 'log2' && message.body?.type === 'phase2b');
    await cluster.decide(leader, 'one', 'two');
    await cluster.world.until(() => cluster.world.process('log2').halted);
    assert.match(cluster.world.process('log2').halted.message, message);
    assert.deepEqual(votes.discard(), []);

    cluster.world.disk('log2').repair();
    cluster.world.restart('log2');
    cluster.world.crash('log1');
    await cluster.decide(leader, 'three');
    assert.deepEqual(await cluster.history(), ['one', 'two', 'three']);
  });
}

test('with two of three acceptors down nothing is decided, and the trouble is named', async (t) => {
  const cluster = await LogCluster.founded(t);
  const paxos = cluster.paxos();
  const leader = await cluster.leader(paxos);
  cluster.world.crash('log1');
  await cluster.decide(leader, 'one');
  await cluster.world.run(3000);
  assert.equal(paxos.trouble, undefined);

  cluster.world.crash('log3');
  leader.propose('two');
  await cluster.world.run(5000);
  assert.equal(leader.decided.size, 1);
  assert.match(paxos.trouble, /2 of 3 log nodes are needed.*log1, log3/);
  cluster.world.restart('log1');
  await cluster.world.until(() => leader.decided.size === 2);
  assert.equal(paxos.trouble, undefined);
});

test('a new leader finishes what its predecessor began, in bounded pages, and fills the gaps', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  const large = numbered(5, 600_000);
  cluster.network.cut('old', 'log2');
  cluster.network.cut('old', 'log3');
  for (const [index, text] of large.entries()) old.leadership.propose(index + 2, bytesOf(text));
  await cluster.world.run(50);
  cluster.world.crash('old');
  cluster.world.crash('log3');
  let largestBytes = 0;
  cluster.network.tap(({ sizeBytes }) => {
    largestBytes = Math.max(largestBytes, sizeBytes);
  });
  assert.deepEqual(await cluster.history(), ['', '', ...large]);
  assert.ok(largestBytes < 700_000);
});

test('the proposals of one turn share one message and one sync', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader();
  await cluster.world.run(50);
  const { syncs } = cluster.world.disk('log1');
  let messages = 0;
  cluster.network.tap(({ to, message }) => {
    if (to === 'log1' && message.type === 'phase2a') messages++;
  });
  await cluster.decide(leader, ...numbered(200));
  await cluster.world.run(50);
  assert.deepEqual([messages, cluster.world.disk('log1').syncs - syncs], [1, 1]);
});

test('barriers share a round and write nothing', async (t) => {
  const cluster = await LogCluster.founded(t);
  const { leadership } = await cluster.leader();
  await cluster.world.run(50);
  const before = cluster.world.counts.journal_syncs;
  let questions = 0;
  cluster.network.tap(({ message }) => {
    if (message.type === 'confirm') questions++;
  });
  await cluster.world.until(Promise.all(numbered(100).map(() => new Promise((done) => leadership.barrier(done)))));
  assert.deepEqual([questions, cluster.world.counts.journal_syncs], [3, before]);
});

test('late answers to an earlier barrier do not pass a later one', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  const passed = [];
  const answers = cluster.network.hold({ to: 'old' });
  old.leadership.barrier(() => passed.push('before the election'));
  await cluster.world.until(() => answers.held.length >= 3);
  await cluster.leader();
  old.leadership.barrier(() => passed.push('after the election'));
  await cluster.world.run(1);
  answers.release();
  await cluster.world.until(() => old.deposed);
  assert.deepEqual(passed, ['before the election']);
});

test('readers get a decision even if the only acceptor that knew of it has died', async (t) => {
  const cluster = await LogCluster.founded(t);
  const old = await cluster.leader(cluster.paxos('old'));
  cluster.network.hold({ service: peerService.name });
  cluster.network.hold(({ from, to, message }) => from === 'old' && to !== 'log1' && message.type === 'news');
  await cluster.decide(old, 'one');
  await cluster.world.run(50);
  cluster.world.crash('old');
  const mend = cluster.network.cut('new', 'log3');
  const paxos = cluster.paxos('new');
  assert.equal((await cluster.leader(paxos)).next, 1);
  cluster.world.crash('log1');
  mend();
  await cluster.world.run(3000);
  assert.deepEqual((await cluster.call((done) => paxos.read('log', 0, done))).values.map(textOf), ['one']);
});

test('an acceptor that was down past the floor catches up, and truncation frees the disk', async (t) => {
  const cluster = await LogCluster.founded(t, { node: { segmentBytes: 10_000 } });
  const paxos = cluster.paxos();
  await cluster.decide(await cluster.leader(paxos, 'idle'), 'kept in the oldest segment');
  const leader = await cluster.leader(paxos);
  cluster.world.crash('log3');
  const values = numbered(300, 1000);
  await cluster.decide(leader, ...values);
  await truncate(cluster, paxos, 'log', 295);
  cluster.world.restart('log3');
  await cluster.world.run(3000);
  for (const name of cluster.members) {
    assert.ok(cluster.world.disk(name).usedBytes < 30_000, `${name} has deleted its old segments`);
    cluster.world.restart(name);
  }

  const reader = cluster.paxos('reader');
  cluster.network.cut('reader', 'log1');
  cluster.network.cut('reader', 'log2');
  const read = (log, from) => cluster.call((done) => reader.read(log, from, done));
  const { floor, snapshot } = await read('log', 0);
  assert.deepEqual([floor, textOf(snapshot)], [295, 'floor 295']);
  assert.deepEqual((await read('log', 295)).values.map(textOf), values.slice(295));
  assert.deepEqual(await cluster.history(0, 'idle'), ['kept in the oldest segment']);
});

test('a learner hears of a decision in two steps, and gets only the head of the value', async (t) => {
  const cluster = await LogCluster.founded(t, { delayMs: 1, syncMs: 0 });
  const learner = cluster.paxos('learner');
  const leader = await cluster.leader();
  const startMs = cluster.world.nowMs;
  leader.propose('head and a long body', ['learner'], 4);
  assert.equal(textOf(await cluster.call((done) => learner.learn('log', 0, done))), 'head');
  assert.equal(cluster.world.nowMs - startMs, 2);
});

test('a learner remembers votes that came early, and asks for those that it missed', async (t) => {
  const cluster = await LogCluster.founded(t);
  const learner = cluster.paxos('learner');
  const leader = await cluster.leader();
  leader.propose('early', ['learner']);
  await cluster.decide(leader, 'missed');
  await cluster.world.run(10);
  cluster.network.isolate('learner');
  assert.equal(textOf(await cluster.call((done) => learner.learn('log', 0, done))), 'early');
  cluster.network.heal();
  assert.equal(textOf(await cluster.call((done) => learner.learn('log', 1, done))), 'missed');
});

test('an instance recovery wins an unused instance, yields in a decided one, and leaves the leader in place', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader();
  const other = cluster.paxos();
  const recoverInstance = async (instance) =>
    textOf(await cluster.call((done) => other.recoverInstance('log', instance, bytesOf('abort'), done)));
  await cluster.decide(leader, 'commit');
  assert.deepEqual([await recoverInstance(0), await recoverInstance(1)], ['commit', 'abort']);
  await cluster.decide(leader, 'too late', 'next');
  assert.deepEqual([...leader.decided.values()].sort(), ['abort', 'commit', 'next']);
  assert.equal(leader.deposed, false);
});

test('a leader finishes an instance whose recovering proposer died after its phase 1', async (t) => {
  const cluster = await LogCluster.founded(t);
  const leader = await cluster.leader();
  const proposals = cluster.network.hold({ from: 'recoverer', type: 'phase2a' });
  cluster.paxos('recoverer').recoverInstance('log', 0, bytesOf('abort'), assert.fail);
  await cluster.world.until(() => proposals.held.length > 0);
  cluster.world.crash('recoverer');
  await cluster.decide(leader, 'commit');
  assert.deepEqual([leader.decided.get(0), leader.deposed], ['', false]);
});

test('an instance recovery far beyond the log does not burden the next leader', async (t) => {
  const cluster = await LogCluster.founded(t);
  await cluster.decide(await cluster.leader(), 'one');
  cluster.paxos().recoverInstance('log', 2 ** 40, bytesOf('far'), assert.fail);
  await cluster.world.run(500);
  assert.deepEqual(await cluster.history(), ['one']);
});

test('a restarted proposer never uses a round again', async (t) => {
  const cluster = await LogCluster.founded(t);
  const rounds = new Set();
  cluster.network.tap(({ message }) => message.type === 'phase1a' && rounds.add(JSON.stringify(message.round)));
  lead(cluster.paxos('forgetful'), 'log');
  lead(cluster.world.restart('forgetful'), 'log');
  assert.equal(rounds.size, 2);
});

test('well-formed nonsense stops no acceptor and changes no decision', async (t) => {
  const cluster = await LogCluster.founded(t);
  await cluster.decide(await cluster.leader(), 'one');
  const { network } = cluster.world.start('confused');
  const round = { epoch: 0, attempt: 3, proposer: '' };
  const far = Number.MAX_SAFE_INTEGER;
  const value = bytesOf('nonsense');
  for (const log of ['log', '']) {
    for (const instance of [0, far]) {
      const notice = { log, round, decided: [instance], decidedBelow: far };
      for (const message of [
        { type: 'phase1a', log, round, instance },
        { type: 'phase2a', ...notice, proposals: [{ instance, value, learners: ['nobody'], headBytes: far }] },
        { type: 'chosen', log, instance, value },
        { type: 'query', log, instances: [instance, instance] },
        { type: 'read', id: 0, log, from: instance },
        { type: 'truncate', id: 0, log, floor: instance, snapshot: value },
      ]) {
        for (const name of cluster.members) network.send(name, acceptorService, message);
      }
      network.send('log1', peerService, { type: 'fetch', id: 0, log, from: instance, floor: far, all: true });
      network.send('log1', peerService, { type: 'progress', logs: [{ log, floor: far, decidedBelow: far }] });
    }
  }
  await cluster.world.run(1000);
  assert.deepEqual(await cluster.history(), ['one']);
});
