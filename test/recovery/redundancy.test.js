// What keeps a second fault from finding a shard with neither a standby nor a recent checkpoint.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Checkpointer } from '#src/resource-manager/recovery/checkpointer.js';
import { MemoryCopy } from '#src/resource-manager/recovery/memory-copy.js';
import { checkpointing, churn, churnThroughCheckpoints, logBytes, SMALL_LOG } from './churn.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

const holdLoading = ({ world }, node) =>
  world.network.hold(({ to, service }) => to === node && service === 'archive-client');

/** One shard on three data nodes. The spare cannot load it until `loading` is released. */
async function withSlowSpare(t) {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 3, standbys: 1 });
  const { shards } = await bank.untilStatus((status) => status.shards[0].standbys.length === 1);
  const [server, standby] = [shards[0].node, shards[0].standbys[0]];
  const spare = bank.topology.dataNodes.find((node) => node !== server && node !== standby);
  return { bank, server, standby, spare, loading: holdLoading(bank, spare) };
}

/** Begins a planned stop. Returns a function that tells whether the node may exit. */
function stop({ world }, node) {
  let handedOver = false;
  world.process(node).value.handOver(() => {
    handedOver = true;
  });
  return () => handedOver;
}

const PLANNED_CHANGES = {
  'a move to the standby': ({ bank, standby }) => bank.db.move(0, standby),
  'a drain of the server': ({ bank, server }) => bank.db.drain(server),
  'a drain of the standby': ({ bank, standby }) => bank.db.drain(standby),
  'a stop of the server': ({ bank, server }) => stop(bank, server),
  'a stop of the standby': ({ bank, standby }) => stop(bank, standby),
};

for (const [name, change] of Object.entries(PLANNED_CHANGES)) {
  test(`${name} leaves a standby that has caught up`, async (t) => {
    const scene = await withSlowSpare(t);
    const { bank, server, standby, spare, loading } = scene;
    const changed = change(scene);
    await bank.world.run(2000);
    const [{ node, standbys }] = (await bank.status()).shards;
    assert.deepEqual([node, standbys], [server, [standby]]);
    loading.release();
    await bank.world.until(changed);
    assert.ok((await bank.status()).shards[0].standbys.includes(spare));
  });
}

test('a planned change does not wait for ever for a standby', async (t) => {
  const { bank, standby } = await withSlowSpare(t);
  await bank.world.until(bank.db.move(0, standby), 25_000);
});

test('a standby that is stopping takes over from a crashed server, and then hands the shard on', async (t) => {
  const { bank, server, standby, spare, loading } = await withSlowSpare(t);
  await bank.startPaying();
  const stopped = stop(bank, standby);
  await bank.world.run(500);
  bank.world.crash(server);
  await bank.world.until(() => bank.hostOf(0) === standby, 500);
  loading.release();
  await bank.world.until(stopped);
  await bank.payMore();
  assert.equal(bank.hostOf(0), spare);
  await bank.audit();
});

test('no new standby begins to load while any shard is out of service', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 2, dataNodes: 3, standbys: 1 });
  const { world } = bank;
  const { shards } = await bank.untilStatus((status) => status.shards.every(({ standbys }) => standbys.length === 1));
  // The victim serves one shard, and is the standby of the other.
  const lost = shards.find(({ node }) => shards.some(({ standbys }) => standbys.includes(node)));
  const claims = world.network.hold({ type: 'claim' });
  const load = t.mock.method(MemoryCopy.prototype, 'load');
  world.crash(lost.node);
  await world.run(1000);
  assert.equal(load.mock.callCount(), 0);
  claims.release();
  await bank.untilStatus((status) => status.shards.every(({ standbys }) => standbys.length === 1));
});

testBothTerminations('a new leader begins with the oldest checkpoint', { ...SMALL_LOG, shards: 3 }, async (bank, t) => {
  const { world } = bank;
  const stored = [];
  const { store } = Checkpointer.prototype;
  // Each leader stores one shard, and gets no further.
  t.mock.method(Checkpointer.prototype, 'store', function (shard, copy, label) {
    store.call(this, shard, copy, label, () => stored.push(shard));
  });
  for (let write = 0; write < 8; write++) await churn(bank);
  for (let leaders = 1; leaders < 6; leaders++) {
    await world.until(() => stored.length === leaders);
    await world.until(bank.db.exec(`CREATE TABLE changes_every_shard_${leaders} (a)`));
    world.restart(await bank.leader());
    await bank.untilReady();
  }
  await world.until(() => stored.length === 6);
  assert.deepEqual(stored, [0, 1, 2, 0, 1, 2]);
  assert.equal(world.counts.checkpoints, undefined);
  bank.restartAll();
  await bank.audit();
});

testBothTerminations(
  'truncation does not wait for a loading node that has passed the checkpoint',
  { ...SMALL_LOG, shards: 1 },
  async (bank, t) => {
    const { world, db } = bank;
    await churnThroughCheckpoints(bank, 1);
    const { store } = Checkpointer.prototype;
    let endRound;
    t.mock.method(Checkpointer.prototype, 'store', function (shard, copy, label, done) {
      store.call(this, shard, copy, label, (entry) => {
        endRound = () => checkpointing(bank).runtime.clock.defer(() => done(entry));
      });
    });
    while (!endRound) await churn(bank);
    // The destination starts from the new checkpoint, and is slow enough to stay behind the end of the log.
    for (let write = 0; write < 100; write++) await churn(bank);
    const { apply } = MemoryCopy.prototype;
    let pages = 0;
    t.mock.method(MemoryCopy.prototype, 'apply', function (updates, done) {
      if (pages++ === 0) apply.call(this, updates, done);
    });
    db.move(0, 'data2').catch(() => {});
    await world.until(() => pages === 2);
    const { checkpoints } = world.counts;
    endRound();
    await world.until(() => world.counts.checkpoints > checkpoints, 2000);
    assert.match(world.process('data2').value.waitingFor(), /shard 0 to catch up/);
  },
);

for (const role of ['leader', 'server']) {
  test(`a round stops yielding to a bulk load once the ${role} has changed`, async (t) => {
    const bank = await SimulatedBank.open(t, { ...SMALL_LOG, shards: 1 });
    const { world, db } = bank;
    await world.until(db.exec('CREATE TABLE bulk (id INTEGER PRIMARY KEY, noise BLOB)'));
    const priorities = [];
    let endBatch;
    for (const node of bank.topology.coordinators) {
      const { runtime } = world.process(node);
      const { offload } = runtime;
      runtime.offload = (task, input, done) => {
        priorities.push(task.background);
        return offload(task, input, (result) => {
          endBatch = () => runtime.clock.defer(() => done(result));
        });
      };
    }
    const loadUntil = async (goal) => {
      for (let rows = 0; !goal(); rows++) {
        assert.ok(rows < 100, 'a round starts');
        await world.until(db.query('INSERT INTO bulk (noise) VALUES (randomblob(32768))'));
        await world.run(100);
      }
    };
    await loadUntil(() => logBytes(bank) > 4 * SMALL_LOG.checkpointBytes);
    if (role === 'leader') {
      world.crash(await bank.leader());
    } else {
      await world.until(db.move(0, 'data2'));
      endBatch();
    }
    await loadUntil(() => priorities.length === 2);
    assert.deepEqual(priorities, [true, false]);
  });
}
