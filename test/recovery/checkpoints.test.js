import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { CoordinatedLogService } from '#src/log-service/coordinated/coordinated-log-service.js';
import { labelAt, positionOf } from '#src/resource-manager/recovery/checkpoint-label.js';
import { FileCopy } from '#src/resource-manager/recovery/file-copy.js';
import { encode } from '#src/runtime/codec.js';
import {
  breakCheckpoints,
  checkpointing,
  churn,
  churnThroughCheckpoints,
  logBytes,
  retainedBytes,
  SMALL_LOG,
} from './churn.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

/** Writes so much that the log is no shorter after the checkpoint than before. */
async function churnDuringCheckpoint(bank) {
  const offers = bank.world.network.hold({ type: 'offer' });
  while (offers.held.length === 0) await churn(bank);
  for (let write = 0; write < 12; write++) await churn(bank);
  offers.release();
}

/** Makes writes that the leader, which it names, will never finish a checkpoint of. */
async function leaveInLog(bank, writes) {
  const leader = await bank.leader();
  bank.world.process(leader).runtime.offload = () => {};
  for (let write = 0; write < writes; write++) await churn(bank);
  return leader;
}

testBothTerminations(
  'the log stays bounded beside an idle shard, and a restart loses nothing',
  SMALL_LOG,
  async (bank) => {
    await bank.startPaying();
    await bank.audit();
    for (let write = 0; write < 80; write++) {
      await churn(bank);
      assert.ok(retainedBytes(bank) < 1.5 * 2 ** 20);
    }
    await bank.world.run(2000);
    assert.deepEqual(
      bank.nodes.map((node) => bank.world.process(node).scratch.size),
      [0, 0, 0, 0, 0],
    );
    bank.restartAll({ unsynced: 'lost' });
    await bank.audit();
  },
);

testBothTerminations('a log node that was down past the truncation catches up', SMALL_LOG, async (bank) => {
  const { world } = bank;
  await bank.startPaying();
  world.crash('log3');
  await churnThroughCheckpoints(bank, 2);
  world.restart('log3');
  await bank.untilReady();
  world.crash('log1');
  world.restart('data1');
  world.restart('data2');
  await bank.payMore();
  await bank.audit();
});

testBothTerminations('each node in turn is killed and wiped, while checkpoints go on', SMALL_LOG, async (bank) => {
  await bank.startPaying({ restMs: 100 });
  for (const node of bank.nodes) {
    await churnThroughCheckpoints(bank, 1);
    bank.world.crash(node);
    bank.world.disk(node).wipe();
    await bank.payMore(10);
    bank.world.restart(node);
    await bank.untilReady();
  }
  await bank.world.until(bank.ledger.stop());
  bank.restartAll();
  await bank.audit();
});

testBothTerminations(
  'a standby that truncation overtakes starts again',
  { ...SMALL_LOG, standbys: 1 },
  async (bank) => {
    await bank.startPaying();
    bank.world.pause('data2');
    await churnThroughCheckpoints(bank, 2);
    bank.world.resume('data2');
    await bank.world.run(1000);
    assert.ok(bank.world.counts.follower_restarts > 0);
    bank.world.crash('data1');
    await bank.payMore();
    await bank.audit();
  },
);

testBothTerminations("a deposed leader's late checkpoint does not replace a newer one", SMALL_LOG, async (bank) => {
  const { world } = bank;
  await bank.startPaying();
  const leader = await bank.leader();
  const { runtime } = world.process(leader);
  const { offload } = runtime;
  runtime.offload = (...task) => {
    runtime.offload = offload;
    world.after(0, () => world.pause(leader));
    return offload(...task);
  };
  while (runtime.offload !== offload) await churn(bank);
  await churnThroughCheckpoints(bank, 2);
  await world.until(bank.ledger.stop());

  // Unaware that it was deposed, it goes on to store what it had built.
  world.network.hold(({ to, service }) => to === leader && service === 'election');
  world.resume(leader);
  await world.run(3000);
  world.crash(leader);
  world.restart('data1');
  world.restart('data2');
  await bank.audit();
});

test('a log that stands still is checkpointed early, though not while a shard is out of service', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 1, checkpointBytes: 2 ** 18 });
  for (let write = 0; write < 2; write++) await churn(bank);
  bank.world.crash('data1');
  await bank.world.run(40_000);
  bank.world.restart('data1');
  await bank.world.run(20_000);
  assert.equal(bank.world.counts.checkpoints, undefined);
  await bank.world.until(() => bank.world.counts.checkpoints, 20_000);
});

testBothTerminations('a lull clears what was written during a checkpoint, however much', SMALL_LOG, async (bank) => {
  const { world } = bank;
  await churnDuringCheckpoint(bank);
  await world.run(40_000);
  assert.ok(logBytes(bank) < SMALL_LOG.checkpointBytes / 8, `${logBytes(bank)} bytes are left`);
  const { checkpoints } = world.counts;
  await world.run(70_000);
  assert.equal(world.counts.checkpoints, checkpoints);
});

testBothTerminations('a checkpoint that fails in a lull is tried again, with no new write', SMALL_LOG, async (bank) => {
  const { world } = bank;
  await churnDuringCheckpoint(bank);
  await world.run(5000);
  await world.until(bank.db.query('INSERT INTO churn VALUES (2, NULL)'));
  const mend = breakCheckpoints(checkpointing(bank).runtime);
  await world.until(() => world.counts.checkpoint_failures, 40_000);
  mend();
  await world.until(() => logBytes(bank) < SMALL_LOG.checkpointBytes / 8, 10_000);
});

test('a log that truncation does not shrink is tried once more in a lull, and then left alone', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world } = bank;
  t.mock.method(CoordinatedLogService.prototype, 'truncate', (_positions, done) =>
    checkpointing(bank).runtime.clock.after(1, done),
  );
  await churnThroughCheckpoints(bank, 1);
  await world.run(5000);
  const { checkpoints } = world.counts;
  await world.until(bank.db.query('INSERT INTO churn VALUES (2, NULL)'));
  await world.run(100_000);
  assert.equal(world.counts.checkpoints, checkpoints + 1);
});

test('beside large data, the log grows to a quarter of its size and little further', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world, db } = bank;
  await world.until(db.exec('CREATE TABLE ballast (id INTEGER PRIMARY KEY, noise BLOB)'));
  await world.until(db.query('INSERT INTO ballast VALUES (1, randomblob(?))', [8 * 2 ** 20]));
  await churnThroughCheckpoints(bank, 2);
  await world.run(1000);
  const { checkpoints } = world.counts;
  let peakBytes = 0;
  while (world.counts.checkpoints === checkpoints) {
    await churn(bank);
    peakBytes = Math.max(peakBytes, retainedBytes(bank));
  }
  assert.ok(peakBytes > 2 * 2 ** 20 && peakBytes < 3 * 2 ** 20, `the log grew to ${peakBytes} bytes`);
});

test('a shard that is out of service is checkpointed all the same', async (t) => {
  const bank = await SimulatedBank.open(t, { ...SMALL_LOG, dataNodes: 1 });
  const { world } = bank;
  const leader = await leaveInLog(bank, 8);
  world.crash('data1');
  world.restart(leader);
  await world.until(() => world.counts.checkpoints, 20_000);
  world.restart('data1');
  await bank.audit();
});

const PAGE_MS = 1000;

/** Runs a scenario whose new leader finds about ten pages of log, each of which takes it `PAGE_MS` to replay. */
function testSlowReplay(name, scenario) {
  testBothTerminations(name, SMALL_LOG, async (bank) => {
    await bank.startPaying({ restMs: 400 });
    await leaveInLog(bank, 300);
    const { apply } = FileCopy.prototype;
    const slowed = mock.method(FileCopy.prototype, 'apply', function (updates, done) {
      const isLarge = updates.some(({ length }) => length > 2 ** 14);
      checkpointing(bank).runtime.clock.after(isLarge ? PAGE_MS : 0, () => apply.call(this, updates, done));
    });
    try {
      bank.restartAll();
      await bank.world.until(() => checkpointing(bank) && logBytes(bank) > 8 * 2 ** 20);
      await scenario(bank);
    } finally {
      slowed.mock.restore();
    }
    bank.restartAll();
    await bank.audit();
  });
}

testSlowReplay('leaders that each replay only a part of the log get through it', async (bank) => {
  for (let leaders = 0; logBytes(bank) > 2 ** 20; leaders++) {
    assert.ok(leaders < 30, 'the log is short in the end');
    // Every shard starts again from whatever the last leader left in the archive.
    bank.restartAll();
    await bank.payMore(1);
    await bank.world.run(3 * PAGE_MS);
  }
});

testSlowReplay('a new leader truncates a part of a long log before it has replayed the rest', async (bank) => {
  const { world } = bank;
  const bytesBefore = logBytes(bank);
  await world.until(() => world.counts.checkpoints);
  await world.run(100);
  assert.ok(logBytes(bank) < bytesBefore && logBytes(bank) > bytesBefore / 4, `${logBytes(bank)} bytes are left`);
});

test('an old leader whose replay never catches up with the writers stores and truncates all the same', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1, dataNodes: 1, checkpointBytes: 2 ** 22 });
  const { world } = bank;
  await world.run(8 * 60_000);
  const { apply } = FileCopy.prototype;
  t.mock.method(FileCopy.prototype, 'apply', function (updates, done) {
    checkpointing(bank).runtime.clock.after(60_000, () => apply.call(this, updates, done));
  });
  for (let minutes = 0; !world.counts.checkpoints; minutes++) {
    assert.ok(minutes < 9, 'a checkpoint comes before the leader is twice as old');
    for (let write = 0; write < (minutes === 0 ? 140 : 40); write++) await churn(bank);
    await world.run(58_000);
  }
});

test("a checkpoint's thread is handed the shard's updates, and none of the log around them", async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { runtime } = bank.world.process(await bank.leader());
  const { offload } = runtime;
  const pages = [];
  runtime.offload = (task, input, done) => {
    pages.push(...input.pages);
    return offload(task, input, done);
  };
  await churnThroughCheckpoints(bank, 1);
  assert.ok(pages.length > 0 && pages.every((page) => page.buffer.byteLength === page.length));
});

test('a checkpoint that fails is reported, truncates nothing, and is tried again', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world } = bank;
  const { runtime } = world.process(await bank.leader());
  const mend = breakCheckpoints(runtime);
  await bank.startPaying();
  while (!world.counts.checkpoint_failures) await churn(bank);
  assert.equal(world.counts.checkpoints, undefined);
  assert.match(world.logs.find(({ level }) => level === 'error').fields.cause, /disk is full/);
  assert.equal(runtime.scratch.size, 0);

  mend();
  await world.until(() => world.counts.checkpoints);
  await world.until(bank.ledger.stop());
  bank.restartAll();
  await bank.audit();
});

testBothTerminations('a full disk stops that acceptor, and the rest go on', SMALL_LOG, async (bank) => {
  await bank.startPaying();
  const leader = await bank.leader();
  bank.world.disk(leader).fill();
  await churnThroughCheckpoints(bank, 1);
  assert.match(bank.world.process(leader).halted.message, /full|space/i);
  await bank.audit();
});

test('a checkpoint of a newer format is refused by name', () => {
  const position = Uint8Array.of(1, 2, 3);
  assert.deepEqual([...positionOf(labelAt({ position, progress: 7 }))], [1, 2, 3]);
  assert.match(positionOf({ version: 7, metadata: encode({ format: 3 }) }).message, /format 3.*Upgrade/);
});

test("a large position is compressed in its checkpoint's label", () => {
  const position = Buffer.from('an account '.repeat(5000));
  const label = labelAt({ position, progress: 7 });
  assert.ok(label.metadata.length < 1000);
  assert.deepEqual(positionOf(label), position);
});
