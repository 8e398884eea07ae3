// The contract of LogService for followers and truncation. Each scenario is given a way to start a cluster.

import assert from 'node:assert/strict';
import { commitAll, numbered, reserveAll } from './log-cluster.js';

/** Commits enough on both shards to make truncation worth it, and gives their followers, caught up. */
async function fillAndFollow(cluster, lives) {
  for (const name of numbered('t', 20)) await commitAll(lives, name, 5000);
  const followers = lives.map((life) => cluster.follow(life.shard, 'data3'));
  for (const follower of followers) await follower.readThrough('t19');
  return followers;
}

export const streamScenarios = {
  async 'a stream goes on from any position that it gave'(start) {
    const cluster = start();
    const [left, right] = await cluster.incarnateAll();
    const follower = cluster.follow(0, 'data3');
    const stops = [];
    const stop = async () => {
      await cluster.world.run(200);
      stops.push([(await follower.read()).position, follower.names.length]);
    };
    const [first, second] = [reserveAll([left, right], 'first'), reserveAll([left, right], 'second')];
    await left.commitSingleShard('a', 20_000);
    left.vote('first', first);
    left.vote('second', second, 20_000);
    left.voteSingleShard('b');
    await stop();
    right.vote('first', first);
    await stop();
    right.vote('second', second);
    await stop();
    const all = ['a', 'first', 'second', 'b'];
    await follower.readThrough('b');
    assert.deepEqual(follower.names, all);
    for (const [position, given] of stops)
      assert.deepEqual(await cluster.recover(0, 'data3', position), all.slice(given));
  },

  async 'truncation forgets what the checkpoints hold, and no more'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const positions = (await fillAndFollow(cluster, lives)).map(({ page }) => page.position);
    await commitAll(lives, 'after');
    const before = await cluster.retainedBytes('data3');
    await cluster.truncate('data3', positions);
    await cluster.truncate('data3', positions);
    assert.equal((await cluster.follow(0, 'data3').readUntil(() => false)).type, 'truncated');
    assert.ok((await cluster.retainedBytes('data3')) < before / 2);
    for (const name of cluster.world.names) cluster.world.restart(name);
    for (const shard of [0, 1]) assert.deepEqual(await cluster.recover(shard, 'data3', positions[shard]), ['after']);
  },

  async "truncation keeps a vote that another shard's recovery needs"(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const [left, right] = await fillAndFollow(cluster, lives);
    await commitAll(lives, 'needed');
    await left.readThrough('needed');
    await cluster.truncate('data3', [left.page.position, right.page.position]);
    assert.deepEqual(await cluster.recover(1, 'data3', right.page.position), ['needed']);
  },

  async 'a follower that truncation overtakes is told so, and is never misled'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const [left, right] = await fillAndFollow(cluster, lives);
    const old = right.page.position;
    await commitAll(lives, 'shared');
    await left.readThrough('shared');
    await right.readThrough('shared');
    cluster.world.network.hold(({ from, message }) => from === 'data1' && JSON.stringify(message).includes('pool-1'));
    cluster.service('data1').truncate([left.page.position, right.page.position], () => {});
    await cluster.world.run(500);
    cluster.world.restart('data3');
    const slow = cluster.follow(1, 'data3', old);
    assert.equal((await slow.readUntil(({ progress }) => progress >= right.page.progress)).type, 'truncated');
  },

  async 'a shard that hears nothing until after a truncation is never told the wrong outcome'(start) {
    const cluster = start();
    const lives = await cluster.incarnateAll();
    const participants = reserveAll(lives, 't');
    lives[1].vote('t', participants);
    await cluster.world.run(50);
    for (const name of cluster.members) cluster.world.network.cut(name, 'data2');
    lives[0].vote('t', participants);
    assert.equal(await lives[0].outcome('t'), 'commit');
    await cluster.world.run(50);
    const positions = [];
    for (const shard of [0, 1]) positions.push((await cluster.follow(shard, 'data3').readThrough('t')).position);
    await cluster.truncate('data3', positions);
    cluster.world.network.heal();
    await cluster.world.until(() => lives[1].replaced || lives[1].outcomes.t);
    assert.notEqual(lives[1].outcomes.t, 'abort');
  },

  async 'a follower is not caught up while a large vote lies ahead'(start) {
    const cluster = start({ maxValueBytes: 1 << 20, validate: false, members: ['log1'] });
    const [life] = await cluster.incarnateAll();
    await life.commitSingleShard('small', 20_000);
    await life.commitSingleShard('large', 3 << 20);
    const follower = cluster.follow(0, 'data3');
    await cluster.world.run(50);
    await follower.readUntil((page) => page.caughtUp);
    assert.deepEqual(follower.names, ['small', 'large']);
  },

  async 'followers catch up behind votes that only their incarnation can end, however much waits there'(start) {
    const cluster = start({ maxValueBytes: 1 << 20, validate: false, members: ['log1'] });
    const lives = await cluster.incarnateAll();
    const names = ['t0', 't1'];
    const participants = names.map((name) => reserveAll(lives, name));
    for (const life of lives) {
      const [first, last] = [life.shard, 1 - life.shard];
      life.vote(names[first], participants[first], 17 << 20);
      for (const name of numbered('single', 400)) life.voteSingleShard(name, 50_000);
      life.vote(names[last], participants[last]);
    }
    await cluster.world.until(() => lives.every(({ committed }) => committed.length >= 200));
    for (const life of lives) cluster.world.crash(life.node);
    for (const { shard } of lives) await cluster.follow(shard, 'data3').readUntil((page) => page.caughtUp);
    for (const { shard, committed } of lives) {
      const singleShard = (await cluster.recover(shard, 'data3')).filter((name) => !names.includes(name));
      assert.deepEqual(singleShard.slice(0, committed.length), committed);
    }
  },

  async 'an idle shard does not pin the log'(start) {
    const cluster = start();
    const [busy] = await cluster.incarnateAll();
    for (const name of numbered('t', 20)) await busy.commitSingleShard(name, 5000);
    const before = await cluster.retainedBytes('data3');
    const { position } = await cluster.follow(0, 'data3').readThrough('t19');
    const idle = await cluster.follow(1, 'data3').readUntil((page) => page.caughtUp);
    await cluster.truncate('data3', [position, idle.position]);
    await cluster.world.run(500);
    assert.ok((await cluster.retainedBytes('data3')) < before / 2);
  },
};
