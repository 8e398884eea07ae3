import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { SimulatedWorld } from '../support/simulated-world.js';

const numbers = { name: 'numbers', senders: 'nodes', schema: v.object({ n: v.number() }) };

function pair(options) {
  const world = new SimulatedWorld(options);
  const received = [];
  world.start('b', ({ network }) => network.listen(numbers, (_from, { n }) => received.push(n)));
  const { network } = world.start('a');
  const send = (...values) => {
    for (const n of values) network.send('b', numbers, { n });
  };
  return { world, received, send };
}

test('a seed decides what a faulty network loses, repeats and reorders', async () => {
  const run = async (seed) => {
    const { world, received, send } = pair({ seed, loss: 0.2, duplication: 0.2, reordering: 0.2 });
    send(...Array(100).keys());
    await world.run(100);
    return { received, hash: world.traceHash };
  };
  const { received, hash } = await run(1);
  assert.deepEqual(await run(1), { received, hash });
  assert.notEqual((await run(2)).hash, hash);
  const distinct = [...new Set(received)];
  assert.ok(distinct.length < 100 && distinct.length < received.length);
  assert.ok(distinct.some((n, index) => n < distinct[index - 1]));
});

test('held messages and those for a paused process arrive later, and those on a cut link never', async () => {
  const { world, received, send } = pair();
  const hold = world.network.hold({ n: 1 });
  world.pause('b');
  send(1, 2);
  world.network.cut('a', 'b');
  send(3);
  await world.run(10);
  assert.deepEqual(received, []);
  world.network.heal();
  world.resume('b');
  hold.release();
  await world.run(10);
  assert.deepEqual(received, [2, 1]);
});

test('a message that its schema refuses fails the run', async () => {
  const { world, send } = pair();
  send('one');
  await assert.rejects(world.run(10), /schema refuses/);
});

test('a crash stops timers, tells peers, and loses only what was not synced', async () => {
  const { world, send } = pair();
  const { disk, clock } = world.process('a').runtime;
  const hints = [];
  world.process('b').runtime.network.onDisconnect((peer) => hints.push(peer));
  const file = disk.open('kept');
  file.append([Buffer.from('synced')]);
  await world.until(Promise.all([new Promise(file.sync), new Promise(disk.syncNames)]));
  file.append([Buffer.from(' and not')]);
  disk.open('unnamed');
  clock.after(1, assert.fail);
  send(1);
  world.restart('a', { unsynced: 'lost' });
  await world.run(10);
  assert.deepEqual(world.disk('a').list(), ['kept']);
  assert.equal(String(world.disk('a').bytes('kept')), 'synced');
  assert.deepEqual(hints, ['a']);
});

test('a chain of promises runs to its end before the clock moves', async () => {
  const world = new SimulatedWorld();
  const { clock } = world.start('client');
  clock.every(1, () => {});
  const chain = async () => {
    await new Promise((resolve) => clock.after(5, resolve));
    for (let link = 0; link < 100; link++) await undefined;
    return world.nowMs;
  };
  assert.equal(await world.until(chain()), 5);
});
