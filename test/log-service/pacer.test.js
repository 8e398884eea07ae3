// How the leader batches under load, in simulated time: a message takes 0.1 ms.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LOG_NODES, LogCluster } from './log-cluster.js';

async function started(syncMs = 0.3) {
  const cluster = new LogCluster('coordinated', { shards: 1, delayMs: 0.1, syncMs, maxValueBytes: 500_000 });
  const [life] = await cluster.incarnateAll();
  await cluster.world.run(500);
  return { cluster, world: cluster.world, life };
}

/** Clients that each have one commit under way, on a shard that takes `workMs` for each. */
async function closedLoop({ world, life }, { clients, workMs, commits }) {
  const { clock } = world.process(life.node).runtime;
  const syncs = () => LOG_NODES.map((node) => world.disk(node).syncs);
  const [startMs, syncsBefore, waitsMs] = [world.nowMs, syncs(), []];
  let busyUntilMs = 0;
  let left = commits;
  const next = () => {
    if (left-- <= 0) return;
    busyUntilMs = Math.max(busyUntilMs, world.nowMs) + workMs;
    clock.after(busyUntilMs - world.nowMs, () => {
      const votedMs = world.nowMs;
      life.log.voteSingleShard(Buffer.from('update'), () => {
        waitsMs.push(world.nowMs - votedMs);
        next();
      });
    });
  };
  for (let client = 0; client < clients; client++) next();
  await world.until(() => waitsMs.length === commits);
  return { tookMs: world.nowMs - startMs, waitsMs, syncs: syncs().map((count, at) => count - syncsBefore[at]) };
}

/** Stalls the disks briefly, so that the leader sees how many clients there are. */
function stallDisks({ world, life }) {
  for (const node of LOG_NODES) world.disk(node).syncMs = 30;
  world.process(life.node).runtime.clock.after(10, () => {
    for (const node of LOG_NODES) world.disk(node).repair();
  });
}

test('many clients share few syncs and keep their shard busy, and a single client then waits once at most', async () => {
  const scene = await started();
  stallDisks(scene);
  const crowd = await closedLoop(scene, { clients: 128, workMs: 0.2, commits: 3000 });
  assert.ok(Math.max(...crowd.syncs) < 3000 / 15, `${crowd.syncs} syncs`);
  assert.ok(crowd.tookMs < 3000 * 0.2 + 30, `${crowd.tookMs} ms`);

  const { waitsMs } = await closedLoop(scene, { clients: 1, workMs: 0.2, commits: 100 });
  assert.ok(Math.max(...waitsMs.slice(1)) < 2, `${waitsMs}`);
});

test('two clients are not long taken for the burst that came before them', async () => {
  const scene = await started();
  await closedLoop(scene, { clients: 2, workMs: 0, commits: 200 });
  await closedLoop(scene, { clients: 1000, workMs: 0, commits: 1000 });
  const { waitsMs } = await closedLoop(scene, { clients: 2, workMs: 0, commits: 100 });
  assert.ok(waitsMs.filter((waitMs) => waitMs > 2).length <= 10, `${waitsMs}`);
});

test('clients that leave the shard idle are not held back', async () => {
  for (const syncMs of [0.3, 20]) {
    const { waitsMs } = await closedLoop(await started(syncMs), { clients: 12, workMs: 0.01, commits: 1200 });
    assert.ok(Math.max(...waitsMs) < 3 * (syncMs + 0.4), `${Math.max(...waitsMs)} ms`);
  }
});

test('the slowest acceptor gets several instances at a time, and steps in when another stops', async () => {
  const scene = await started();
  const { cluster, world } = scene;
  const [quick, slow] = LOG_NODES.filter((node) => node !== cluster.leader);
  world.disk(slow).syncMs = 0.6;
  const { syncs } = await closedLoop(scene, { clients: 1, workMs: 0.1, commits: 200 });
  assert.ok(syncs[LOG_NODES.indexOf(slow)] < 30, `${syncs} syncs`);

  await world.run(100);
  const votes = (node) => world.disk(node).bytes('journal-0000000001').toString('latin1').split('update').length - 1;
  assert.deepEqual(LOG_NODES.map(votes), [200, 200, 200]);

  await closedLoop(scene, { clients: 1, workMs: 0.1, commits: 3 });
  world.crash(quick);
  const { waitsMs } = await closedLoop(scene, { clients: 1, workMs: 0.1, commits: 50 });
  assert.ok(waitsMs[0] < 55 && Math.max(...waitsMs.slice(1)) < 2, `${waitsMs}`);
});

test('a claim can be read through any coordinator as soon as it is decided', async () => {
  const { cluster, world, life } = await started();
  await life.commitSingleShard('before');
  for (const node of ['data2', 'data3', 'data2']) {
    const { number } = await cluster.incarnate(0, node);
    await world.run(1);
    assert.equal((await cluster.follow(0, node).read()).completeBelow, number);
  }
});
