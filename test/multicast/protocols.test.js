import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BaseCast, inTimestampOrder } from '#src/multicast/protocols/basecast.js';
import { MulticastCluster } from './multicast-cluster.js';
import { GENUINE } from './order-checker.js';
import { withBug } from './planted-bugs.js';

const STEP_MS = 10;
const TIMED = { delayMs: STEP_MS, syncMs: 0 };

/** The steps from the client until the last leader delivers. Reaching the shard takes one more. */
async function stepsOf(cluster, client, shards) {
  const { world } = cluster;
  const startMs = world.nowMs;
  const id = client.send(shards);
  await world.until(() => cluster.has(id, ...shards));
  const steps = (world.nowMs - startMs) / STEP_MS - 1;
  await world.run(300);
  return Math.round(steps * 100) / 100;
}

/** Loses all that the two groups send each other. Returns what ends that. */
function separate({ network }, first, second) {
  const between = [`g${first}g${second}`, `g${second}g${first}`];
  return network.hold(({ from, to }) => between.includes(from.slice(0, 2) + to.slice(0, 2))).discard;
}

const STEPS = {
  // To one group, to two and to three.
  sequencer: [3, 3, 3],
  basecast: [3, 6, 6],
  fastcast: [3, 4, 4],
  geopaxos: [3, 6, 6],
  generic: [3, 6, 6],
  tree: [3, 6, 9],
};

for (const [protocol, expected] of Object.entries(STEPS)) {
  test(`${protocol} takes ${expected.join(', ')} steps to one, two and three groups`, async (t) => {
    const cluster = await MulticastCluster.started(t, { protocol, groups: 4, ...TIMED });
    const client = cluster.client();
    await cluster.world.run(300);
    const steps = [];
    // Group 3 is the child of group 1 in the tree. The first message leaves the groups' clocks unequal.
    for (const shards of [[1], [1, 3], [1, 2, 3]]) steps.push(await stepsOf(cluster, client, shards));
    assert.deepEqual(steps, expected);
  });
}

test('fastcast takes six steps when a guess is lost', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'fastcast', groups: 2, ...TIMED });
  const client = cluster.client();
  await stepsOf(cluster, client, [0]);
  cluster.network.hold({ type: 'guess' });
  assert.equal(await stepsOf(cluster, client, [0, 1]), 6);
});

test('rounds takes six steps, and waits up to three more for a round to start', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'rounds', groups: 2, ...TIMED });
  const client = cluster.client();
  await cluster.world.run(300);
  for (let message = 0; message < 3; message++) {
    const steps = await stepsOf(cluster, client, [0, 1]);
    assert.ok(steps >= 6 && steps <= 10, `${steps} steps`);
  }
});

test('optimistic keeps the order of the clocks if its window covers the delay, and counts the messages that miss it', async (t) => {
  for (const [windowMs, restamped] of [
    [0, 1],
    [5 * STEP_MS, undefined],
  ]) {
    const delayMs = ({ from }) => (from === 'client1' ? 4 * STEP_MS : 1);
    const cluster = await MulticastCluster.started(t, { protocol: 'optimistic', groups: 2, windowMs, delayMs });
    const ids = [cluster.client({ skewMs: 0 }).send([0, 1])];
    await cluster.world.run(STEP_MS);
    ids.push(cluster.client({ skewMs: 5 }).send([1]));
    assert.deepEqual(await cluster.verdict(), []);
    assert.deepEqual(cluster.orderAt(1), restamped ? ids.toReversed() : ids);
    assert.equal(cluster.world.counts.multicast_restamped, restamped);
  }
});

for (const protocol of ['basecast', 'fastcast', 'geopaxos', 'generic', 'sequencer', 'tree', 'rounds', 'optimistic']) {
  const isGenuine = GENUINE[protocol]?.(2) === true;
  test(`in ${protocol}, a group that is not addressed ${isGenuine ? 'writes nothing' : 'still writes'}`, async (t) => {
    const cluster = await MulticastCluster.started(t, { protocol });
    let writes = 0;
    cluster.network.tap(({ from, message }) => from.startsWith('g0') && message.type === 'phase2a' && writes++);
    cluster.client().send([1, 2]);
    assert.deepEqual(await cluster.verdict(), []);
    assert.equal(writes === 0, isGenuine);
  });
}

test('a message reaches all its groups though its client reached only one, and died', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'basecast' });
  const { name, send } = cluster.client();
  cluster.network.hold(({ from, to }) => from === name && !to.startsWith('g1'));
  const id = send([0, 1, 2]);
  cluster.world.crash(name);
  await cluster.world.until(() => cluster.has(id, 0, 1, 2));
});

/** Groups 0 and 1 are cut apart, and each has been given a different message for both. */
async function apart(t) {
  const cluster = await MulticastCluster.started(t, { protocol: 'basecast', groups: 2 });
  const mend = separate(cluster, 0, 1);
  const ids = [0, 1].map((group) => {
    const { name, send } = cluster.client();
    cluster.network.hold(({ from, to }) => from === name && !to.startsWith(`g${group}`));
    return send([0, 1]);
  });
  await cluster.world.run(3000);
  return { cluster, mend, ids };
}

test('theory: groups that are cut apart wait, and then agree', async (t) => {
  const { cluster, mend } = await apart(t);
  assert.equal(cluster.deliveredMs.size, 0);
  mend();
  assert.deepEqual(await cluster.verdict(), []);
  assert.equal(cluster.orderAt(0).length, 2);
  assert.deepEqual(cluster.orderAt(0), cluster.orderAt(1));
});

test('theory: groups that skip a silent destination deliver in opposite orders', async (t) => {
  const givenUp = new WeakMap();
  const methods = {
    // The timeout is of no length. A longer one would only need a longer cut.
    deliverable(_, ordered) {
      givenUp.set(this, [...(givenUp.get(this) ?? []), ...ordered.map(({ envelope }) => envelope.message.id)]);
      return inTimestampOrder(ordered);
    },
    receive(original, from, entry) {
      if (!givenUp.get(this).includes(entry.envelope.message.id)) original(from, entry);
    },
  };
  await withBug({ target: BaseCast, methods }, async () => {
    const { cluster, mend, ids } = await apart(t);
    mend();
    assert.match((await cluster.verdict()).join(), /^order: a cycle/);
    assert.deepEqual([cluster.orderAt(0), cluster.orderAt(1)], [ids, ids.toReversed()]);
  });
});

for (const [protocol, delivered] of Object.entries({
  basecast: [],
  fastcast: [],
  geopaxos: ['local'],
  generic: ['other key'],
})) {
  test(`theory: in ${protocol}, a message that waits for a dead group lets by: ${delivered[0] ?? 'nothing'}`, async (t) => {
    const cluster = await MulticastCluster.started(t, { protocol });
    const { world } = cluster;
    const { send } = cluster.client();
    for (const node of cluster.groups[1]) world.crash(node);
    send([0, 1]);
    await world.run(100);
    const later = { 'same key': send([0, 2]), local: send([0]), 'other key': send([0, 2], ['other']) };
    await world.run(1000);
    assert.deepEqual(
      Object.keys(later).filter((name) => cluster.has(later[name], 0)),
      delivered,
    );
    for (const node of cluster.groups[1]) world.restart(node);
    assert.deepEqual(await cluster.verdict(), []);
  });
}
