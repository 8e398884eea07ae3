import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LeaderElection } from '#src/consensus/leader-election.js';
import { SimulatedWorld } from '../support/simulated-world.js';

async function elected(context, { names = ['a', 'b', 'c'], ...options } = {}) {
  const world = new SimulatedWorld(options);
  context.after(() => world.close());
  const changes = [];
  for (const name of names) {
    world.start(name, (runtime) => {
      const election = new LeaderElection(runtime, names);
      election.onChange((leader) => changes.push(leader));
      return election;
    });
  }
  const leaderAt = (name) => world.process(name).value.leader;
  /** Waits until these nodes follow one of themselves. */
  const agreement = (...among) =>
    world.until(() => among.find((leader) => among.every((name) => leaderAt(name) === leader)));
  const leader = await agreement(...names);
  await world.run(1000);
  changes.length = 0;
  return { world, leader, changes, leaderAt, agreement, others: names.filter((name) => name !== leader) };
}

test('a single coordinator leads', async (t) => {
  assert.equal((await elected(t, { names: ['only'] })).leader, 'only');
});

test('a killed leader is followed within a few message delays, and does not return to power', async (t) => {
  const { world, leader, others, agreement } = await elected(t, { delayMs: 1 });
  const killedMs = world.nowMs;
  world.crash(leader);
  const successor = await agreement(...others);
  assert.ok(world.nowMs - killedMs <= 5);
  world.restart(leader);
  await world.run(5000);
  assert.equal(await agreement(leader, ...others), successor);
});

test('a silent leader is replaced, and yields when it wakes', async (t) => {
  const { world, leader, others, agreement } = await elected(t);
  world.pause(leader);
  const successor = await agreement(...others);
  world.resume(leader);
  await world.run(1000);
  assert.equal(await agreement(leader, ...others), successor);
});

for (const direction of ['hear', 'be heard']) {
  test(`a leader that cannot ${direction} steps down`, async (t) => {
    const { world, leader, others, agreement, leaderAt } = await elected(t);
    for (const other of others) world.network.cut(...(direction === 'hear' ? [other, leader] : [leader, other]));
    await agreement(...others);
    await world.until(() => leaderAt(leader) !== leader);
  });
}

test('one bad link, false hints, lost heartbeats and stalls of all nodes change nothing', async (t) => {
  const { world, leader, others, changes, leaderAt } = await elected(t, { loss: 0.1, reordering: 0.2 });
  const mend = world.network.cut(leader, others[0]);
  await world.run(10_000);
  mend();
  await world.run(1000);
  for (const other of others) {
    world.network.hint(other, leader);
    await world.run(1000);
  }
  for (const name of world.names) world.pause(name);
  await world.run(30_000);
  for (const name of world.names) world.resume(name);
  await world.run(2000);
  assert.deepEqual(changes, []);
  assert.equal(leaderAt(others[0]), leader);
});

test('a leader that abdicates is followed at once', async (t) => {
  const { world, leader, others, agreement, leaderAt } = await elected(t, { delayMs: 1 });
  const startMs = world.nowMs;
  world.process(leader).value.abdicate();
  const successor = await agreement(...others);
  assert.ok(world.nowMs - startMs <= 5);
  assert.equal(await world.until(() => leaderAt(leader) === successor), true);
});

test('after any cuts and crashes have healed, five nodes agree', async (t) => {
  for (let seed = 0; seed < 20; seed++) {
    const names = ['a', 'b', 'c', 'd', 'e'];
    const { world, agreement, changes } = await elected(t, { names, seed, reordering: 0.1 });
    for (let fault = 0; fault < 12; fault++) {
      world.network.cut(world.random.pick(names), world.random.pick(names));
      if (world.random.chance(0.3)) world.restart(world.random.pick(names));
      await world.run(300);
    }
    world.network.heal();
    await world.run(2500);
    changes.length = 0;
    await agreement(...names);
    await world.run(1000);
    assert.deepEqual(changes, [], `seed ${seed}`);
  }
});
