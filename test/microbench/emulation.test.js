import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { emulate } from '#microbench/emulation.js';
import { SimulatedWorld } from '../support/simulated-world.js';

const pings = { name: 'pings', senders: 'anyone', schema: v.string() };

test('a sync takes its time for each instance that it carries, and syncs run one at a time', async () => {
  const world = new SimulatedWorld({ syncMs: 0 });
  const { disk, meter } = world.start('log', (runtime) =>
    emulate(runtime, () => ({ instanceSyncMs: 5, linkDelayMs: 0 })),
  );
  const file = disk.open('journal');
  const syncedAtMs = [];
  for (const instances of [3, 1]) {
    meter.count('acceptor_votes', instances);
    file.append([new Uint8Array(10)]);
    file.sync(() => syncedAtMs.push(Math.round(world.nowMs)));
  }
  await world.run(100);
  assert.deepEqual(syncedAtMs, [15, 20]);
  assert.equal(file.sizeBytes, 20);
});

test("every link is delayed once, a client's too, and a node's messages to itself are not", async () => {
  const world = new SimulatedWorld({ delayMs: 1 });
  const arrivedAtMs = {};
  const listening = ({ network }) => {
    network.listen(pings, (_, name) => Object.assign(arrivedAtMs, { [name]: Math.round(world.nowMs) }));
    return network;
  };
  const slow = (runtime) => listening(emulate(runtime, () => ({ instanceSyncMs: 0, linkDelayMs: 10 })));
  const [node, client] = [world.start('a', slow), world.start('client/1', listening, { client: true })];
  world.start('b', slow);
  client.send('a', pings, 'from a client');
  node.send('client/1', pings, 'to a client');
  node.send('b', pings, 'to a node');
  node.send('a', pings, 'to itself');
  await world.run(100);
  assert.deepEqual(arrivedAtMs, { 'from a client': 11, 'to a client': 11, 'to a node': 11, 'to itself': 0 });
});

test('only a message between nodes of different sites gets the delay of sites', async () => {
  const world = new SimulatedWorld({ delayMs: 1 });
  const conditions = { instanceSyncMs: 0, linkDelayMs: 0, siteDelayMs: 30, sites: { a: 'x', near: 'x', far: 'y' } };
  const arrivedAtMs = {};
  const listening = ({ network }) => {
    network.listen(pings, () => Object.assign(arrivedAtMs, { [network.self]: Math.round(world.nowMs) }));
    return network;
  };
  const [node] = Object.keys(conditions.sites).map((name) =>
    world.start(name, (runtime) => listening(emulate(runtime, () => conditions))),
  );
  world.start('client/1', listening, { client: true }).send('a', pings, '');
  for (const to of ['near', 'far', 'client/1']) node.send(to, pings, '');
  await world.run(100);
  assert.deepEqual(arrivedAtMs, { a: 1, near: 1, far: 31, 'client/1': 1 });
});
