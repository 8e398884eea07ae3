import assert from 'node:assert/strict';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Database } from '#src/client/database.js';
import { startEmbedded } from '#src/cluster/connect/embedded.js';
import { CoordinatedLogService } from '#src/log-service/coordinated/coordinated-log-service.js';
import { CheckpointSchedule } from '#src/resource-manager/recovery/checkpoint-schedule.js';
import { MemoryCopy } from '#src/resource-manager/recovery/memory-copy.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { checkpointing, churn, churnThroughCheckpoints, retainedBytes, SMALL_LOG } from './churn.js';
import { SimulatedBank, testBothTerminations } from './simulated-bank.js';

const CROWDED_BYTES = 3 * 2 ** 18;
const LIMIT_BYTES = 2 ** 20;

const crowdEarly = (t) => t.mock.getter(CheckpointSchedule.prototype, 'crowdedBytes', () => CROWDED_BYTES);

/** Writes 8 KB over one row, with no more than a short rest, until `stop`. */
function writeOn({ world, db }) {
  const writer = { writes: 0, stopped: false };
  const writing = (async () => {
    for (; !writer.stopped; writer.writes++) {
      await db.query('REPLACE INTO churn VALUES (1, randomblob(8192))', [], { timeoutMs: 600_000 });
      await world.sleep(50);
    }
  })();
  writer.stop = () => {
    writer.stopped = true;
    return world.until(writing);
  };
  return writer;
}

testBothTerminations(
  'writers that outrun the checkpoints are slowed, and readers are not',
  SMALL_LOG,
  async (bank, t) => {
    const { world, db } = bank;
    crowdEarly(t);
    await churn(bank);
    const offers = world.network.hold({ type: 'offer' });
    const writer = writeOn(bank);
    await world.run(20_000);
    assert.ok(
      retainedBytes(bank) > CROWDED_BYTES && retainedBytes(bank) < 1.1 * LIMIT_BYTES,
      `${retainedBytes(bank)} bytes`,
    );
    await world.until(db.query('SELECT count(*) FROM churn'), 100);

    offers.release();
    await world.until(() => retainedBytes(bank) < CROWDED_BYTES);
    const { writes } = writer;
    await world.until(() => writer.writes > writes + 10, 2000);
    await writer.stop();
    await bank.audit();
  },
);

test('a pinned log slows writers without stopping them, and is cut as soon as it can be', async (t) => {
  const bank = await SimulatedBank.open(t, { ...SMALL_LOG, shards: 1, dataNodes: 1 });
  const { world } = bank;
  crowdEarly(t);
  const pinned = t.mock.method(CoordinatedLogService.prototype, 'truncate', (_positions, done) =>
    checkpointing(bank).runtime.clock.after(1, done),
  );
  while (retainedBytes(bank) < CROWDED_BYTES) await churn(bank);
  const writer = writeOn(bank);
  await world.run(10_000);
  const { writes } = writer;
  await world.until(() => writer.writes > writes + 1, 600_000);
  assert.ok(retainedBytes(bank) < 1.1 * LIMIT_BYTES);
  pinned.mock.restore();
  await world.until(() => retainedBytes(bank) < CROWDED_BYTES, 10_000);
  await writer.stop();
});

testBothTerminations('truncation waits for a cold recovery', SMALL_LOG, async (bank, t) => {
  const { world } = bank;
  await churnThroughCheckpoints(bank, 1);
  const { load } = MemoryCopy.prototype;
  t.mock.method(MemoryCopy.prototype, 'load', function (checkpoint, done) {
    load.call(this, checkpoint, () => world.process(bank.hostOf(0)).runtime.clock.after(1500, done));
  });
  world.crash(bank.hostOf(1));
  const { incarnations } = bank;
  for (let writes = 0; bank.incarnations === incarnations; writes++) {
    assert.ok(writes < 100, 'the recovery ends');
    await churn(bank);
  }
  assert.equal(world.counts.follower_restarts, undefined);
  await churnThroughCheckpoints(bank, 1);
  await bank.audit();
});

test('a log node is not ready while a checkpoint of its own is damaged', async (t) => {
  const bank = await SimulatedBank.open(t, SMALL_LOG);
  const { world } = bank;
  await churnThroughCheckpoints(bank, 1);
  await world.run(5000);
  const files = world.process('log3').runtime.disk.list();
  world.crash('log3');
  for (const name of files) if (name.startsWith('archive-')) world.disk('log3').damage(name, 5000);
  const transfers = world.network.hold({ type: 'chunk' });
  world.restart('log3');
  await world.run(3000);
  assert.match(world.process('log3').value.waitingFor(), /sound copy of its damaged checkpoint of shard-0, shard-1/);
  transfers.release();
  await bank.untilReady();
});

test('a program that runs only briefly finishes the checkpoint that earlier runs made due', async () => {
  const folder = temporaryFolder();
  const runOnce = async (sql) => {
    const db = new Database(await startEmbedded(folder, { checkpointBytes: 2 ** 20, procedures: new Map() }));
    await db.exec(sql);
    await db.close();
  };
  const journalBytes = () =>
    readdirSync(join(folder, 'store'))
      .filter((name) => name.startsWith('journal-'))
      .reduce((bytes, name) => bytes + statSync(join(folder, 'store', name)).size, 0);
  await runOnce('CREATE TABLE state (body); INSERT INTO state VALUES (NULL)');
  await runOnce('UPDATE state SET body = zeroblob(17000000); UPDATE state SET body = NULL');
  await runOnce('SELECT 1');
  assert.ok(journalBytes() < 8_000_000, `${journalBytes()} bytes are left`);
});
