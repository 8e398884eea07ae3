import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RoundsCluster } from './rounds-cluster.js';

async function founded(t, mode, options) {
  const cluster = await RoundsCluster.founded(mode, { delayMs: 1, syncMs: 0, validate: false, ...options });
  t.after(() => cluster.world.close());
  return cluster;
}

const reasonsOf = (cluster) => cluster.followers.map(({ member }) => member.fallback);

/** Decides one record, and checks which counter that raises. */
async function decideAs(counter, cluster) {
  await cluster.settled();
  const before = { ...cluster.world.counts };
  await cluster.decide('data1');
  await cluster.delivered();
  const raised = (name) => cluster.world.counts[name] > (before[name] ?? 0);
  assert.deepEqual(['rounds_planned', 'rounds_recovered', 'rounds_fallback'].filter(raised), [counter]);
}

for (const mode of ['fast', 'r-star']) {
  for (const [size, quorum] of [
    [3, 3],
    [5, 4],
  ]) {
    test(`${mode} falls back while fewer than ${quorum} of ${size} acceptors can vote`, async (t) => {
      const cluster = await founded(t, mode, { size });
      const { acceptors, world } = cluster;
      for (const name of acceptors.slice(quorum)) world.crash(name);
      await decideAs('rounds_planned', cluster);
      world.crash(acceptors[quorum - 1]);
      await world.until(() => reasonsOf(cluster).every(Boolean));
      assert.match(reasonsOf(cluster)[0], new RegExp(`quorum is ${quorum} of the ${size} .* only ${quorum - 1} can`));
      await decideAs('rounds_fallback', cluster);
      world.restart(acceptors[quorum - 1]);
      await world.until(() => !reasonsOf(cluster).some(Boolean));
      await decideAs('rounds_planned', cluster);
    });
  }
}

for (const mode of ['fast', 'r-star', 'multicoordinated', 'b-star']) {
  test(`${mode} falls back after repeated collisions, and later tries again`, async (t) => {
    const cluster = await founded(t, mode, { submitters: 3 });
    const { network, submitters, world } = cluster;
    // No two acceptors agree on the place of any record.
    network.delayMs = ({ from, to }) => (from.startsWith('data') ? 1 + ((to.at(-1) - from.at(-1) + 3) % 3) / 10 : 1);
    for (let bursts = 0; !reasonsOf(cluster).every(Boolean); bursts++) {
      assert.ok(bursts < 100, 'the log falls back');
      for (const name of submitters) cluster.submit(name);
      await world.run(20);
    }
    assert.match(reasonsOf(cluster)[0], /collisions/);
    await decideAs('rounds_fallback', cluster);
    await world.until(() => !reasonsOf(cluster).some(Boolean));
    await decideAs('rounds_planned', cluster);
  });
}
