// The contract of broadcast.ts, in each mode that tolerates crashes. The witness checks agreement, foresight and
// frontiers throughout.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { LOG, PLANNED_MODES, RoundsCluster } from './rounds-cluster.js';

const SITES = { log1: 'a', log2: 'b', log3: 'c', log4: 'a', log5: 'a', data1: 'a', data2: 'b' };

/** Cuts a coordinator off without a hint, decides a record elsewhere, and mends the links. */
async function decideWithout(cluster, name) {
  const cut = cluster.network.hold(({ from, to }) => (from === name) !== (to === name));
  await cluster.decide('data1', 1);
  cut.discard();
}

const CONTRACT = {
  async 'a record that is submitted once to a quiet log is decided, and every coordinator follows'(cluster) {
    const records = [];
    for (const key of [1, undefined, 2]) {
      const record = cluster.submit(key === 2 ? 'data2' : 'data1', key);
      await cluster.world.until(() => cluster.witness.hasDecided(record), 200);
      records.push(record);
    }
    await cluster.delivered();
    assert.equal([...cluster.witness.decisions.values()].join(''), records.join(''));
    assert.equal(cluster.followers[0].member.fallback, undefined);
  },

  async 'records that collide are all decided, and survive a power cut'(cluster) {
    const submitters = Array.from({ length: 8 }, (_, index) => cluster.submitters[index % 2]);
    const records = submitters.map((name, index) => cluster.offer(name, index % 3 || undefined));
    await cluster.world.until(() => records.every((record) => cluster.witness.hasDecided(record)));
    await cluster.checkAfterColdStart();
  },

  async 'a frontier waits for what its coordinator has missed, and writes nothing when it has missed nothing'(cluster) {
    const lagging = cluster.followers.at(-1);
    await decideWithout(cluster, lagging.name);
    assert.ok(lagging.next < cluster.witness.top);
    await cluster.call((done) => lagging.frontier(done));
    await cluster.world.run(2000);
    const { journal_bytes: before } = cluster.world.counts;
    await cluster.call((done) => lagging.frontier(done));
    assert.equal(cluster.world.counts.journal_bytes, before);
  },

  async 'a frontier does not pass without a majority'(cluster) {
    const [node] = cluster.followers;
    cluster.network.isolate(...cluster.acceptors.slice(0, Math.floor(cluster.acceptors.length / 2)));
    let hasPassed = false;
    node.frontier(() => {
      hasPassed = true;
    });
    await cluster.world.run(500);
    assert.equal(hasPassed, false);
    cluster.network.heal();
    await cluster.world.until(() => hasPassed);
  },

  async 'a reader and a restarted follower get the snapshot, and then the instances from the floor on'(cluster) {
    const { witness, world } = cluster;
    for (let count = 0; count < 4; count++) await cluster.decide('data1');
    await cluster.delivered();
    const floor = witness.top - 1;
    await cluster.call((done) => cluster.followers[0].truncate(floor, done));
    await world.run(20);
    const reader = cluster.followers[1];
    assert.equal(await cluster.call((done) => reader.read(0, done)), floor);
    assert.equal(await cluster.call((done) => reader.read(floor, done)), witness.top);
    const restarted = world.restart(reader.name);
    await cluster.delivered();
    assert.deepEqual(restarted.floors, [floor]);
  },

  async 'the log goes on without its leader and any minority, and they catch up even without their disks'(cluster) {
    const { acceptors, leader, world } = cluster;
    const lost = [leader, ...acceptors.filter((name) => name !== leader)].slice(0, Math.floor(acceptors.length / 2));
    let reroutes = 0;
    cluster.node('data1').onRerouted(() => reroutes++);
    await cluster.decide('data1', 1);
    for (const name of lost) world.crash(name);
    await cluster.decide('data2', 2);
    for (const name of lost) world.disk(name).wipe();
    for (const name of lost) world.restart(name);
    await cluster.settled();
    await cluster.decide('data1');
    await cluster.delivered();
    assert.ok(reroutes > 0, 'submitters hear that records take a new way');
  },
};

const HISTORIES = {
  async 'records are foreseen in the order of each key, and readers see them only once they are published'(cluster) {
    const { witness, world } = cluster;
    const [node] = cluster.followers;
    const records = [2, 1, 2, 1].map((key) => cluster.submit(`data${key}`, key));
    await world.until(() => node.foreseen.length === records.length);
    const closing = cluster.network.hold({ type: 'phase1a', log: LOG });
    assert.deepEqual(node.foreseen.toSorted(), records.toSorted());
    for (const { member } of cluster.followers) member.publish();
    // An idle history would stay open for at least 10 ms.
    await world.until(() => closing.held.length > 0, 1);
    assert.equal(await cluster.call((done) => node.read(0, done)), 0);
    closing.release();
    await world.until(() => records.every((record) => witness.hasDecided(record)));
  },

  async 'a record without a key is never foreseen, and follows those that are'(cluster) {
    const [keyless, keyed] = [cluster.submit('data1'), cluster.submit('data1', 7)];
    const [node] = cluster.followers;
    const { foreseen } = node;
    await cluster.world.until(() => node.next > 0);
    assert.ok(!foreseen.includes(keyless));
    assert.equal(cluster.witness.decisions.get(0), keyed + keyless);
  },

  async 'what one coordinator alone has foreseen is decided, though it dies at once'(cluster) {
    const { world, witness } = cluster;
    const record = cluster.submit('data1', 1);
    await world.until(() => witness.awaitsClosing);
    await cluster.checkAfterColdStart();
    await world.until(() => witness.hasDecided(record));
  },
};

for (const mode of PLANNED_MODES) {
  for (const size of [3, 5]) {
    describe(`${mode} rounds with ${size} acceptors`, () => {
      for (const [name, scenario] of Object.entries({ ...CONTRACT, ...(mode === 'generic' && HISTORIES) })) {
        test(name, async (t) => {
          const cluster = await RoundsCluster.founded(mode, { size, sites: SITES, validate: size === 3 });
          t.after(() => cluster.world.close());
          await scenario(cluster);
        });
      }
    });
  }
}
