// The paper's Table 1, counted in a world where a message takes one unit of time and all else takes none,
// and where every participant is also an acceptor.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { LogCluster, reserveAll } from './log-cluster.js';

const commitRequests = { name: 'commit', senders: 'anyone', schema: v.any() };

/**
 * From the client's commit request until every participant knows the outcome. What one node sends another
 * in one step is one message, as it is one frame on the wire. Like the paper, it counts messages to oneself.
 */
async function costOfCommit(termination, participants) {
  const nodes = Array.from({ length: participants }, (_, shard) => `data${shard + 1}`);
  const layout = { shards: participants, members: nodes, dataNodes: [...nodes, 'hub'], coordinators: ['hub'] };
  const cluster = new LogCluster(termination, { ...layout, delayMs: 1, syncMs: 0 });
  const { world } = cluster;
  const lives = await cluster.incarnateAll();
  await world.run(3000);
  for (const life of lives) {
    world.process(life.node).runtime.network.listen(commitRequests, (_, listed) => life.vote('t', listed));
  }
  const client = world.start('client', (runtime) => runtime, { client: true });
  const messages = new Set();
  world.network.tap(({ from, to }) => messages.add(`${from} ${to} ${world.nowMs}`));
  const startMs = world.nowMs;
  const listed = reserveAll(lives, 't');
  for (const node of nodes) client.network.send(node, commitRequests, listed);
  await world.until(() => lives.every((life) => life.outcomes.t === 'commit'));
  return { steps: Math.round(world.nowMs - startMs), messages: messages.size };
}

test('a coordinated commit takes 5 steps, and messages in proportion to its participants', async () => {
  for (const r of [3, 5, 9]) assert.deepEqual(await costOfCommit('coordinated', r), { steps: 5, messages: 5 * r });
});

test('an uncoordinated commit takes 3 steps, and messages in proportion to the square of its participants', async () => {
  for (const r of [3, 5, 9]) {
    assert.deepEqual(await costOfCommit('uncoordinated', r), { steps: 3, messages: 2 * r * r + r });
  }
});

test('votes that arrive together share an instance only when they are coordinated', async () => {
  const instancesFor = async (termination) => {
    const cluster = new LogCluster(termination, { shards: 3 });
    const lives = await cluster.incarnateAll();
    const progress = async () => (await cluster.follow(0, 'data3').readUntil((page) => page.caughtUp)).progress;
    await cluster.world.run(500);
    const before = await progress();
    for (const life of lives) for (let vote = 0; vote < 50; vote++) life.voteSingleShard(`t${vote}`);
    await cluster.world.until(() => lives.every((life) => life.committed.length === 50));
    await cluster.world.run(500);
    return (await progress()) - before;
  };
  assert.ok((await instancesFor('coordinated')) <= 3);
  assert.equal(await instancesFor('uncoordinated'), 50);
});
