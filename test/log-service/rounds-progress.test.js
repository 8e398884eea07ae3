// Ways in which planned rounds could stall, or fill the log, although every message is handled correctly.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { LOG_NODES, LogCluster, numbered } from './log-cluster.js';

const sites = { log1: 'a', log2: 'b', log3: 'c', data1: 'a', data2: 'b', data3: 'c' };

for (const rounds of ROUNDS_MODES.filter((mode) => mode !== 'classic')) {
  const start = (options) => new LogCluster('coordinated', { rounds, sites, validate: false, ...options });

  test(`${rounds}: rival recoveries let one of them finish when the disks become slow`, async () => {
    const syncMs = [1, 2];
    const cluster = start({ syncMs });
    const [life] = await cluster.incarnateAll();
    for (const name of numbered('quick', 20)) await life.commitSingleShard(name);
    syncMs.splice(0, 2, 1000, 1200);
    for (const name of numbered('slow', 4)) {
      const startMs = cluster.world.nowMs;
      await life.commitSingleShard(name);
      assert.ok(cluster.world.nowMs - startMs < 15_000);
    }
  });

  test(`${rounds}: a shard stops sending copies of its votes to a log that is merely slow`, async () => {
    const syncMs = [1, 2];
    const cluster = start({ syncMs });
    const [life] = await cluster.incarnateAll();
    syncMs.splice(0, 2, 500, 600);
    for (const name of numbered('first', 5)) await life.commitSingleShard(name);
    const ids = new Set();
    cluster.world.network.tap(({ message }) => message.type === 'submit' && ids.add(message.records[0].id));
    for (const name of numbered('later', 10)) await life.commitSingleShard(name);
    assert.ok(ids.size <= 13, `10 votes were submitted ${ids.size} times`);
  });

  test(`${rounds}: a coordinator that is cut off cannot talk a shard out of submitting again`, async () => {
    const cluster = start();
    const { network } = cluster.world;
    const [life] = await cluster.incarnateAll();
    for (const node of ['log1', 'log2']) {
      network.cut(node, 'log3');
      network.cut('log3', node);
    }
    life.fence();
    await cluster.world.run(4000);
    const lost = network.hold({ type: 'submit' });
    life.voteSingleShard('t');
    await cluster.world.run(1000);
    lost.discard();
    await cluster.world.until(() => life.committed.length > 0, 10_000);
    assert.deepEqual(life.committed, ['t']);
  });

  test(`${rounds}: a restarted coordinator reads the log that it has missed, however slow that is`, async () => {
    const cluster = start();
    const { world } = cluster;
    const [life] = await cluster.incarnateAll();
    world.crash('log3');
    for (const name of numbered('t', 40)) await life.commitSingleShard(name);
    await world.run(1500);
    const recovered = [];
    world.network.tap(
      ({ message }) => message.type === 'phase1a' && message.round.attempt > 0 && recovered.push(message),
    );
    const slow = world.network.hold(({ to, message }) => to === 'log3' && message.body?.type === 'values');
    world.restart('log3');
    await world.run(1000);
    slow.release();
    await world.until(() => world.process('log3').value.member.isReady);
    assert.deepEqual(recovered, []);
  });

  test(`${rounds}: readers get past a decision that the coordinators know and no acceptor does`, async () => {
    const cluster = start();
    const [life] = await cluster.incarnateAll();
    await cluster.world.run(1000);
    const lost = cluster.world.network.hold({ service: 'acceptor', type: 'chosen' });
    await life.commitSingleShard('first');
    await cluster.world.run(100);
    assert.ok(lost.discard().length > 0);
    await life.commitSingleShard('second');
    const follower = cluster.follow(0, 'data3');
    await follower.readThrough('second');
    assert.deepEqual(follower.names, ['first', 'second']);
  });

  test(`${rounds}: a shard that cannot learn of its vote does not fill the log with copies`, async () => {
    const cutOff = {
      'with one log node': (network) => network.isolate('data2', 'log2'),
      'from all answers': (network) => LOG_NODES.map((node) => network.cut(node, 'data2')),
    };
    for (const [how, cut] of Object.entries(cutOff)) {
      const cluster = start();
      const [, life] = await cluster.incarnateAll();
      await cluster.world.run(1000);
      cut(cluster.world.network);
      life.voteSingleShard('t', 5000);
      await cluster.world.run(20_000);
      cluster.world.network.heal();
      await cluster.world.until(() => life.committed.length > 0);
      assert.ok((await cluster.retainedBytes('data3')) < 10 * 5000, how);
    }
  });
}
