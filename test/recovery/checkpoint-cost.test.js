import assert from 'node:assert/strict';
import { test } from 'node:test';
import { QuorumArchive } from '#src/consensus/archive/quorum-archive.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { LogSpool } from '#src/resource-manager/recovery/log-spool.js';
import { breakCheckpoints, checkpointing, churn, churnThroughCheckpoints, logBytes, SMALL_LOG } from './churn.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

/** Gives the list that will tell, for each batch that the leader replays, whether it ran in the background. */
function watchPriorities(bank, delayMs) {
  const { runtime } = checkpointing(bank);
  const { offload } = runtime;
  const batches = [];
  runtime.offload = (task, input, done) => {
    batches.push({ background: task.background, logBytes: logBytes(bank) });
    return offload(task, input, (result) => runtime.clock.after(delayMs, () => done(result)));
  };
  return batches;
}

test('rounds of checkpoints read the log less than twice, however many shards share it', async (t) => {
  const bank = await SimulatedBank.open(t, { ...SMALL_LOG, shards: 5 });
  await bank.startPaying({ restMs: 400 });
  let readBytes = 0;
  const { read } = Paxos.prototype;
  t.mock.method(Paxos.prototype, 'read', function (log, from, done) {
    return read.call(this, log, from, (page) => {
      for (const value of page.values ?? []) readBytes += value.length;
      done(page);
    });
  });
  const writtenBefore = bank.world.counts.journal_bytes;
  await churnThroughCheckpoints(bank, 2);
  const writtenBytes = (bank.world.counts.journal_bytes - writtenBefore) / 3;
  assert.ok(readBytes > 0 && readBytes < 2 * writtenBytes, `${readBytes} bytes were read of ${writtenBytes}`);
  await bank.world.until(bank.ledger.stop());
  bank.restartAll();
  await bank.audit();
});

testBothTerminations(
  'the checkpoint of a shard that has not changed is not even fetched',
  SMALL_LOG,
  async (bank, t) => {
    await churnThroughCheckpoints(bank, 2);
    const fetch = t.mock.method(QuorumArchive.prototype, 'fetch');
    await churnThroughCheckpoints(bank, 2);
    assert.deepEqual([...new Set(fetch.mock.calls.map((call) => call.arguments[0]))], ['shard-0']);
    bank.restartAll();
    await bank.audit();
  },
);

test('a round yields to other work until the log is half as large again as usual', async (t) => {
  const bank = await SimulatedBank.open(t, { shards: 1, checkpointBytes: 2 ** 19 });
  await churnThroughCheckpoints(bank, 1);
  const batches = watchPriorities(bank, 2000);
  await churnThroughCheckpoints(bank, 2);
  assert.equal(batches[0].background, true);
  assert.ok(batches.some(({ background, logBytes }) => !background && logBytes >= 1.5 * 2 ** 19));
  assert.ok(batches.every(({ background, logBytes }) => background || logBytes >= 1.5 * 2 ** 19));
});

test('a round yields to a bulk load, until the writers have gone', async (t) => {
  const bank = await SimulatedBank.open(t, { ...SMALL_LOG, shards: 4 });
  const { world, db } = bank;
  await world.until(db.exec('CREATE TABLE bulk (id INTEGER PRIMARY KEY, noise BLOB); PARTITION TABLE bulk ON (id)'));
  const batches = watchPriorities(bank, 4000);
  for (let id = 0; batches.length < 3; id++) {
    await world.until(db.query('INSERT INTO bulk VALUES (?, randomblob(16384))', [id]));
    await world.run(100);
  }
  await world.until(() => world.counts.checkpoints);
  assert.ok(batches[2].logBytes > 4 * SMALL_LOG.checkpointBytes);
  assert.deepEqual(
    batches.slice(0, 4).map(({ background }) => background),
    [true, true, true, false],
  );
});

test('a round whose scratch disk fails while it spools the log truncates nothing, and is tried again', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world } = bank;
  await churn(bank);
  const { scratch } = checkpointing(bank).runtime;
  const create = t.mock.method(scratch, 'create', () => {
    throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  });
  while (!world.counts.checkpoint_failures) await churn(bank);
  assert.equal(world.counts.checkpoints, undefined);
  create.mock.restore();
  await world.until(() => world.counts.checkpoints);
  assert.equal(scratch.size, 0);
  bank.restartAll();
  await bank.audit();
});

test('a log that is too large to spool is checkpointed without a spool, and the next one with it', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world } = bank;
  const { runtime } = checkpointing(bank);
  const mend = breakCheckpoints(runtime);
  while (logBytes(bank) < 2 ** 20) await churn(bank);
  const create = runtime.scratch.create.bind(runtime.scratch);
  t.mock.method(runtime.scratch, 'create', (...options) => {
    const file = create(...options);
    const append = file.append.bind(file);
    file.append = (chunks) => {
      append(chunks);
      if (file.sizeBytes > 2 ** 19) throw new Error('no space left on device');
    };
    return file;
  });
  mend();
  await world.run(12_000);
  assert.ok(world.counts.checkpoints > 0);
  const spooled = t.mock.method(LogSpool.prototype, 'updates');
  await churnThroughCheckpoints(bank, 1);
  assert.ok(spooled.mock.callCount() > 0);
  bank.restartAll();
  await bank.audit();
});
