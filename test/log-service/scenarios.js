// The contract of LogService, as scenarios that hold for either kind. Each is given a way to start a cluster.

import assert from 'node:assert/strict';
import { loadScenarios } from './load-scenarios.js';
import { commitAll, Life, numbered, reserveAll, WINDOW } from './log-cluster.js';
import { streamScenarios } from './stream-scenarios.js';

/** Matches the messages that carry the updates of a transaction. */
const carrying = (name) => (envelope) => contains(envelope.message, `${name} 0;`);

function contains(value, text) {
  if (value instanceof Uint8Array) return Buffer.from(value).includes(text);
  return typeof value === 'object' && value !== null && Object.values(value).some((part) => contains(part, text));
}

export const scenarios = {
  async 'single-shard votes commit and replay in the order cast'(start) {
    const cluster = start();
    const [life] = await cluster.incarnateAll();
    const names = numbered('t', 10 * WINDOW);
    for (const name of names) life.voteSingleShard(name, 300);
    assert.deepEqual(life.committed, []);
    await cluster.world.until(() => life.committed.length === names.length);
    assert.deepEqual(life.committed, names);
    assert.deepEqual(await cluster.recover(0, 'data3'), names);
    assert.deepEqual(await cluster.recover(1, 'data3'), []);
  },

  async 'a transaction commits when every participant has voted, and not before'(start) {
    const cluster = start({ shards: 3 });
    const lives = await cluster.incarnateAll();
    const participants = reserveAll(lives, 't');
    lives[0].vote('t', participants);
    lives[1].vote('t', participants);
    await cluster.world.run(500);
    assert.deepEqual(lives[0].outcomes, {});
    lives[2].vote('t', participants);
    for (const life of lives) assert.equal(await life.outcome('t'), 'commit');
    for (const life of lives) assert.deepEqual(await cluster.recover(life.shard, 'data1'), ['t']);
  },

  async 'participants on one node hear the outcome'(start) {
    const cluster = start();
    const lives = [await cluster.incarnate(0, 'data1'), await cluster.incarnate(1, 'data1')];
    assert.deepEqual(await commitAll(lives, 't'), ['commit', 'commit']);
  },

  async 'votes replay as they were cast, whenever their transactions began'(start) {
    const cluster = start();
    const [left, right] = await cluster.incarnateAll();
    const [early, late] = [reserveAll([left, right], 'early'), reserveAll([left, right], 'late')];
    await left.commitSingleShard('a');
    left.vote('late', late);
    left.voteSingleShard('b');
    left.vote('early', early);
    right.vote('early', early);
    right.vote('late', late);
    await cluster.world.until(() => left.outcomes.early && left.outcomes.late);
    assert.deepEqual(await cluster.recover(0, 'data3'), ['a', 'late', 'b', 'early']);
    assert.deepEqual(await cluster.recover(1, 'data3'), ['early', 'late']);
  },

  async 'the first vote counts: a suspected participant cannot commit later'(start) {
    const cluster = start();
    const [left, right] = await cluster.incarnateAll();
    const participants = reserveAll([left, right], 't');
    left.vote('t', participants);
    left.log.suspect('t');
    assert.equal(await left.outcome('t'), 'abort');
    right.vote('t', participants);
    right.log.suspect('t');
    assert.equal(await right.outcome('t'), 'abort');
    await right.commitSingleShard('next');
    assert.deepEqual(await cluster.recover(0, 'data3'), []);
    assert.deepEqual(await cluster.recover(1, 'data3'), ['next']);
  },

  async 'the first vote counts: suspicion does not undo a recorded one'(start) {
    const cluster = start();
    const [left, right] = await cluster.incarnateAll();
    const participants = reserveAll([left, right], 't');
    right.vote('t', participants);
    await cluster.world.run(50);
    left.vote('t', participants);
    left.log.suspect('t');
    assert.deepEqual([await left.outcome('t'), await right.outcome('t')], ['commit', 'commit']);
  },

  async 'a vote of a replaced incarnation does not count'(start) {
    const cluster = start();
    const [old] = await cluster.incarnateAll();
    await old.commitSingleShard('before');
    cluster.world.network.isolate('data1');
    const successor = await cluster.incarnate(0, 'data3');
    await successor.commitSingleShard('after');
    cluster.world.network.heal();
    old.voteSingleShard('stale');
    await cluster.world.until(() => old.replaced);
    assert.deepEqual(old.committed, ['before']);
    assert.ok(successor.number > old.number);
    assert.deepEqual(await cluster.recover(0, 'data2'), ['before', 'after']);
  },

  async 'a transaction that ran on one incarnation cannot commit on the next'(start) {
    const cluster = start();
    const [old, right] = await cluster.incarnateAll();
    const participants = reserveAll([old, right], 't');
    const successor = await cluster.incarnate(0, 'data3');
    successor.reserve('t');
    successor.vote('t', participants);
    right.vote('t', participants);
    assert.deepEqual([await successor.outcome('t'), await right.outcome('t')], ['abort', 'abort']);
  },

  async 'a vote that follows a lost one does not count'(start) {
    const onItsWayTo = { anyone: () => true, acceptors: ({ service }) => service !== 'coordinator' };
    for (const isLostHere of Object.values(onItsWayTo)) {
      const cluster = start();
      const [left, right] = await cluster.incarnateAll();
      cluster.world.network.hold((envelope) => isLostHere(envelope) && carrying('lost')(envelope));
      left.voteSingleShard('lost');
      await cluster.world.run(5);
      left.voteSingleShard('alone');
      const participants = reserveAll([left, right], 'shared');
      // Left goes first, so that its later votes get into the log while the lost one is undecided.
      left.vote('shared', participants);
      await cluster.world.run(5);
      right.vote('shared', participants);
      await cluster.world.run(20);
      assert.deepEqual([left.committed, right.outcomes], [[], {}]);
      for (const name of ['data1', cluster.leader]) cluster.world.crash(name);
      assert.deepEqual(await cluster.recover(0, 'data3'), []);
      assert.equal(await right.outcome('shared'), 'abort');
    }
  },

  async 'what a predecessor voted on has an outcome before its successor has replayed all'(start) {
    const cluster = start();
    const [old, right] = await cluster.incarnateAll();
    const participants = reserveAll([old, right], 't');
    old.vote('t', participants);
    await old.commitSingleShard('later');
    cluster.world.crash('data1');
    const startMs = cluster.world.nowMs;
    assert.deepEqual(await cluster.recover(0, 'data3'), ['later']);
    assert.ok(cluster.world.nowMs - startMs < 500, 'recovery does not wait for the other participant');
    right.vote('t', participants);
    assert.equal(await right.outcome('t'), 'abort');
  },

  async 'a transaction whose votes are all recorded survives the crash of every node'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    await commitAll(lives, 't');
    await lives[0].commitSingleShard('alone');
    for (const name of cluster.world.names) cluster.world.crash(name, { unsynced: 'lost' });
    for (const name of cluster.world.names) cluster.world.restart(name);
    assert.deepEqual(await cluster.recover(0, 'data2'), ['t', 'alone']);
    assert.deepEqual(await cluster.recover(1, 'data1'), ['t']);
  },

  async 'a late copy of an old claim deposes nobody'(start) {
    const cluster = start();
    const copies = [];
    const stopCopying = cluster.world.network.tap((envelope) => envelope.from === 'data1' && copies.push(envelope));
    await cluster.incarnate(0, 'data1');
    stopCopying();
    const successor = await cluster.incarnate(0, 'data2');
    for (const { to, ...envelope } of copies) cluster.world.process(to).deliver(envelope);
    await cluster.world.run(300);
    await successor.commitSingleShard('t');
    assert.equal(successor.replaced, false);
  },

  async 'of several that claim a shard at once, one remains'(start) {
    const cluster = start();
    const lives = ['data1', 'data2', 'data3', 'data3'].map((node) => new Life(cluster, 0, node));
    await cluster.world.until(() => lives.every((life) => life.number));
    for (const life of lives) life.voteSingleShard(`by${life.number}`);
    await cluster.world.until(() => lives.every((life) => life.replaced || life.committed.length > 0));
    const latest = Math.max(...lives.map((life) => life.number));
    assert.deepEqual(await cluster.recover(0, 'data1'), [`by${latest}`]);
  },

  async "an abort meant for a predecessor's transaction does not touch the successor"(start) {
    const cluster = start();
    const [old, right] = await cluster.incarnateAll();
    cluster.world.network.isolate('data1');
    const doomed = numbered('doomed', 3 * WINDOW).map((name) => {
      const participant = old.reserve(name);
      old.log.release(name);
      return [name, participant];
    });
    cluster.world.crash('data1');
    const successor = await cluster.incarnate(0, 'data3');
    for (const [name, participant] of doomed.filter(([, participant]) => participant)) {
      right.vote(name, [participant, right.reserve(name)]);
      right.log.suspect(name);
      assert.equal(await right.outcome(name), 'abort');
    }
    const names = numbered('t', 6 * WINDOW);
    for (const name of names) successor.voteSingleShard(name);
    await cluster.world.until(() => successor.replaced || successor.committed.length === names.length);
    assert.deepEqual(successor.committed, names);
  },

  async 'a fence waits for the single-shard votes before it, and writes nothing'(start) {
    const cluster = start();
    const [life] = await cluster.incarnateAll();
    const hold = cluster.world.network.hold(carrying('t'));
    life.voteSingleShard('t');
    await cluster.world.run(1);
    const afterVote = life.fence();
    await cluster.world.run(50);
    hold.release();
    await cluster.world.until(() => afterVote.passed);
    assert.deepEqual(afterVote.committed, ['t']);
    await cluster.world.run(2000);
    const syncs = () => cluster.members.map((name) => cluster.world.disk(name).syncs);
    const before = syncs();
    const alone = life.fence();
    await cluster.world.until(() => alone.passed);
    assert.deepEqual(syncs(), before);
  },

  async 'a replaced incarnation passes no fence'(start) {
    const cluster = start();
    const [old] = await cluster.incarnateAll();
    cluster.world.network.isolate('data1');
    await cluster.incarnate(0, 'data3');
    cluster.world.network.heal();
    const fence = old.fence();
    await cluster.world.until(() => old.replaced || fence.passed);
    assert.equal(fence.passed, false);
  },

  async 'a replaced incarnation passes no fence with the help of a deposed leader'(start) {
    const cluster = start();
    const [old] = await cluster.incarnateAll();
    cluster.world.network.isolate('data1', cluster.leader);
    await cluster.incarnate(0, 'data3');
    const fence = old.fence();
    await cluster.world.run(1000);
    cluster.world.network.heal();
    await cluster.world.until(() => old.replaced || fence.passed);
    assert.equal(fence.passed, false);
  },

  async 'commits resume within a second of the death of a log node'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    await commitAll(lives, 'before');
    const startMs = cluster.world.nowMs;
    cluster.world.crash(cluster.leader);
    assert.deepEqual(await commitAll(lives, 'after'), ['commit', 'commit']);
    assert.ok(cluster.world.nowMs - startMs < 1000);
  },

  async 'without a quorum nothing commits, and the shard is told why'(start) {
    const cluster = start();
    const [life] = await cluster.incarnateAll();
    const down = cluster.members.filter((name) => name !== cluster.leader);
    for (const name of down) cluster.world.crash(name);
    life.voteSingleShard('t');
    const fence = life.fence();
    await cluster.world.run(5000);
    assert.deepEqual([life.committed, fence.passed], [[], false]);
    assert.match(life.log.trouble, /log\d/);
    for (const name of down.slice(0, down.length / 2)) cluster.world.restart(name);
    await cluster.world.until(() => fence.passed);
    assert.deepEqual([life.committed, life.log.trouble], [['t'], undefined]);
  },

  async "a wait for another shard's vote is no trouble of the log's"(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const outcast = cluster.members.find((name) => name !== cluster.leader);
    for (const name of cluster.members) cluster.world.network.cut(name, outcast);
    lives[0].vote('t', reserveAll(lives, 't'));
    for (let tick = 0; tick < 8; tick++) {
      await cluster.world.run(500);
      assert.equal(lives[0].log.trouble, undefined);
    }
  },

  async 'no callback follows close'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const participants = reserveAll(lives, 'shared');
    for (const life of lives) life.vote('shared', participants);
    lives[0].log.voteSingleShard(Buffer.from('first'), () => lives[0].log.close());
    lives[0].voteSingleShard('second');
    const fence = lives[0].fence();
    await cluster.world.run(200);
    await cluster.incarnate(0, 'data3');
    await cluster.world.run(200);
    assert.deepEqual([lives[0].committed, fence.passed, lives[0].replaced], [[], false, false]);
  },

  ...loadScenarios,
  ...streamScenarios,
};
