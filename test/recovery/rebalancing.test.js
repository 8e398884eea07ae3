// The supervisor's part in rebalancing: moves that name their standbys, and the end of a drain.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedBank } from './simulated-bank.js';

const drainedIn = ({ nodes }) => nodes.filter(({ drained }) => drained).map(({ name }) => name);

async function withStandbys(t, { standbys = 1, ...options } = {}) {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 4, standbys, ...options });
  const { shards } = await bank.untilStatus((status) => status.shards[0].standbys.length === standbys);
  const holders = [shards[0].node, ...shards[0].standbys];
  const directory = bank.directory();
  const place = ([node, ...named]) => directory.command({ type: 'move', shard: 0, node, standbys: named }, 30_000);
  return { bank, place, holders, spares: bank.topology.dataNodes.filter((node) => !holders.includes(node)) };
}

async function holdersIn(bank) {
  const [{ node, standbys }] = (await bank.status()).shards;
  return [node, ...standbys.toSorted()];
}

for (const [standbys, termination, placements] of [
  [1, 'coordinated', ['12', '13', '31', '14', '42', '13']],
  [2, 'uncoordinated', ['123', '134', '312', '423']],
]) {
  test(`a move puts ${standbys} standbys where it says, and they stay there (${termination})`, async (t) => {
    const { bank, place } = await withStandbys(t, { standbys, termination });
    await bank.startPaying({ restMs: 400 });
    for (const placement of placements) {
      const holders = [...placement].map((digit) => `data${digit}`);
      await bank.world.until(place(holders));
      await bank.world.run(1000);
      assert.deepEqual(await holdersIn(bank), holders);
    }
    await bank.audit();
  });
}

test('the old standby stays until the new one has caught up, also through a change of leader', async (t) => {
  const { bank, place, holders, spares } = await withStandbys(t);
  const { world } = bank;
  const loading = world.network.hold(({ to, service }) => to === spares[0] && service === 'archive-client');
  const moved = place([holders[0], spares[0]]);
  await world.run(1000);
  world.restart(await bank.leader());
  await world.run(7000);
  assert.deepEqual(await holdersIn(bank), holders);
  loading.release();
  await world.until(moved);
  await world.run(1000);
  assert.deepEqual(await holdersIn(bank), [holders[0], spares[0]]);
});

test('a move that names its standbys gives way to a drain, and fails with a node that dies', async (t) => {
  const { bank, place, holders, spares } = await withStandbys(t);
  const { world, db } = bank;
  const refused = (move, message) => assert.rejects(world.until(move), { code: 'UNAVAILABLE', message });
  await world.until(db.drain(spares[0]));
  await refused(place([spares[0], holders[1]]), /has been drained/);
  await refused(place([holders[0], spares[0]]), /has been drained/);
  world.network.hold(({ to, service }) => to === spares[1] && service === 'archive-client');
  world.after(500, () => world.crash(spares[1]));
  await refused(place([holders[0], spares[1]]), /is down/);
  assert.deepEqual(await holdersIn(bank), holders);
  assert.deepEqual(drainedIn(await bank.status()), [spares[0]]);
});

test('the status shows a drain until undrain ends it, and the node then takes standbys', async (t) => {
  const { bank } = await withStandbys(t, { dataNodes: 2 });
  const { world, db } = bank;
  await world.until(db.drain('data1'));
  await bank.untilStatus((status) => drainedIn(status).includes('data1'));
  for (let times = 0; times < 2; times++) await world.until(db.undrain('data1'));
  assert.deepEqual(drainedIn(await bank.status()), []);
  assert.deepEqual(await holdersIn(bank), ['data2', 'data1']);

  await assert.rejects(world.until(db.undrain('log1')), { code: 'MISUSE', message: /no data node named "log1"/ });
  world.crash('data1');
  await assert.rejects(world.until(db.undrain('data1')), { code: 'UNAVAILABLE', message: /data1 is down/ });
});

test('an undrain wins over a drain that the node has yet to report', async (t) => {
  const { bank, spares } = await withStandbys(t);
  const { world, db } = bank;
  const reports = world.network.hold(({ from, service }) => from === spares[0] && service === 'heartbeat');
  const drained = assert.rejects(db.drain(spares[0]), { message: /overruled/ });
  await world.run(200);
  const undrained = db.undrain(spares[0]);
  await world.run(200);
  reports.release();
  await world.until(Promise.all([drained, undrained]));
  await world.run(2000);
  assert.deepEqual(drainedIn(await bank.status()), []);
});
