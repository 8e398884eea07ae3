// The contract of LogService for large votes and crowded shards. Each scenario is given a way to start a cluster.

import assert from 'node:assert/strict';
import { commitAll, numbered, reserveAll, WINDOW } from './log-cluster.js';

export const loadScenarios = {
  async 'votes of many times the window span instances, among others'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const sizeBytes = 5 * WINDOW * 7500;
    lives[0].voteSingleShard('alone', sizeBytes);
    const participants = reserveAll(lives, 'shared');
    for (const life of lives) life.vote('shared', participants, sizeBytes);
    lives[0].voteSingleShard('small');
    for (const life of lives) assert.equal(await life.outcome('shared'), 'commit');
    await lives[0].commitSingleShard('last');
    assert.deepEqual(await cluster.recover(0, 'data3'), ['alone', 'shared', 'small', 'last']);
    assert.deepEqual(await cluster.recover(1, 'data3'), ['shared']);
  },

  async 'a vote of any size near the limit of an instance comes back whole'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const names = [];
    for (let sizeBytes = 7340; sizeBytes < 7510; sizeBytes += 3) {
      names.push(`alone${sizeBytes}`, `shared${sizeBytes}`);
      lives[0].voteSingleShard(`alone${sizeBytes}`, sizeBytes);
      await commitAll(lives, `shared${sizeBytes}`, sizeBytes);
    }
    assert.deepEqual(await cluster.recover(0, 'data3'), names);
  },

  async 'a large vote counts at its last part'(start) {
    const cluster = start({ delayMs: 1 });
    const [life] = await cluster.incarnateAll();
    const before = await cluster.retainedBytes('data3');
    let budgetBytes = 100_000;
    cluster.world.network.hold(({ from, sizeBytes }) => {
      if (from === 'data1') budgetBytes -= sizeBytes;
      return from === 'data1' && budgetBytes < 0;
    });
    life.voteSingleShard('large', 500_000);
    await cluster.world.run(500);
    cluster.world.crash('data1');
    await (await cluster.incarnate(0, 'data3')).commitSingleShard('next');
    assert.ok((await cluster.retainedBytes('data3')) > before + 7000, 'some of its parts are in the log');
    assert.deepEqual(await cluster.recover(0, 'data2'), ['next']);
  },

  async 'a backlog congests the shard until the log has taken it'(start) {
    const cluster = start({ maxValueBytes: 1 << 20, validate: false, members: ['log1'] });
    const [life] = await cluster.incarnateAll();
    assert.equal(life.log.congested, false);
    life.voteSingleShard('large', 17 << 20);
    assert.equal(life.log.congested, true);
    await cluster.world.until(() => life.committed.length > 0);
    assert.equal(life.log.congested, false);
    assert.deepEqual(await cluster.recover(0, 'data3'), ['large']);
  },

  async 'idle and abandoned transactions hold up neither the shard nor its followers'(start) {
    const cluster = start();
    const [life] = await cluster.incarnateAll();
    for (const name of numbered('idle', 3 * WINDOW)) life.reserve(name);
    const startMs = cluster.world.nowMs;
    for (const name of numbered('t', 3 * WINDOW)) life.voteSingleShard(name);
    await life.commitSingleShard('busy');
    assert.ok(cluster.world.nowMs - startMs < 200);
    life.reserve('abandoned');
    await life.commitSingleShard('last');
    await cluster.follow(0, 'data3').readThrough('last');
  },

  async 'a transaction that was idle commits in the instance that it reserves then'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const first = reserveAll(lives, 't');
    assert.deepEqual(reserveAll(lives, 't'), first);
    await cluster.world.run(3000);
    assert.equal(lives[0].expired.length > 0, lives[0].reserve('t').ticket !== first[0].ticket);
    assert.deepEqual(await commitAll(lives, 't'), ['commit', 'commit']);
  },

  async 'shards whose windows are full of each other’s transactions do not deadlock'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const names = numbered('t', 2 * WINDOW);
    const left = names.map((name) => lives[0].reserve(name));
    const right = names.toReversed().map((name) => lives[1].reserve(name));
    const cast = names.filter((_, index) => left[index] && right.at(-1 - index));
    for (const life of lives) for (const name of numbered('alone', 4 * WINDOW)) life.voteSingleShard(name);
    for (const name of names) {
      let participants;
      await cluster.world.until(() => {
        participants = reserveAll(lives, name);
        return participants.every(Boolean);
      });
      for (const life of lives) life.vote(name, participants);
    }
    assert.ok(cluster.termination === 'coordinated' || cast.length === 0, 'the windows were full');
    for (const life of lives) for (const name of names) assert.equal(await life.outcome(name), 'commit');
  },
};
