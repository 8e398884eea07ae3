import assert from 'node:assert/strict';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { FolderDisk } from '#src/runtime/process/folder-disk.js';
import { RealClock } from '#src/runtime/process/real-clock.js';
import { silentMeter } from '#src/runtime/process/silence.js';
import { WorkQueue } from '#src/runtime/process/work-queue.js';
import { temporaryFolder } from '../support/temporary-folder.js';

/** A file whose syncs take `disk.syncMs` by a clock of the test's own, and tell on which thread they ran. */
function timedFile(t, mayBlock) {
  const disk = { nowMs: 0, syncMs: 0.1, thread: undefined, error: undefined };
  const syncOn = (thread) => Object.assign(disk, { thread, nowMs: disk.nowMs + disk.syncMs });
  t.mock.method(performance, 'now', () => disk.nowMs);
  t.mock.method(fs, 'fdatasync', (_, done) => setImmediate(() => done(syncOn('other').error)));
  t.mock.method(fs, 'fdatasyncSync', () => assert.ifError(syncOn('own').error));
  syncBuiltinESMExports();
  const queue = new WorkQueue({ eager: true });
  const file = new FolderDisk(temporaryFolder(), new RealClock(queue, { mayBlock }), silentMeter).open('file');
  t.after(() => {
    file.close();
    t.mock.restoreAll();
    syncBuiltinESMExports();
  });
  const sync = async (times = 1) => {
    for (let left = times; left > 0; left--) {
      await new Promise((resolve, reject) => file.sync((error) => (error ? reject(error) : resolve())));
    }
    return disk.thread;
  };
  return { disk, queue, file, sync };
}

test('only a small sync on a quick disk holds the thread, and only while it has no other work', async (t) => {
  const { disk, queue, file, sync } = timedFile(t, true);
  assert.equal(await sync(), 'other');
  assert.equal(await sync(20), 'own');

  file.append([Buffer.alloc(1 << 20)]);
  assert.equal(await sync(), 'other');
  queue.push(() => {});
  assert.equal(await sync(), 'other');

  disk.syncMs = 20;
  assert.equal(await sync(), 'own');
  assert.equal(await sync(), 'other');
  disk.syncMs = 0.1;
  assert.equal(await sync(40), 'own');

  disk.error = new Error('EIO');
  await assert.rejects(sync(), /EIO/);
  assert.equal(disk.thread, 'own');
});

test("a cluster's node never holds its thread for a sync", async (t) => {
  assert.equal(await timedFile(t, false).sync(40), 'other');
});

test('zeros written ahead are no part of a journal, and a journal that lost its end is refused', async () => {
  const [folder, crashed] = [temporaryFolder(), temporaryFolder()];
  const journal = join(folder, 'store', 'journal-0000000001');
  const db = await open(folder);
  await db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY)');
  for (let id = 0; id < 100; id++) await db.query('INSERT INTO t VALUES (?)', [id]);
  fs.cpSync(folder, crashed, { recursive: true });
  const paddedBytes = fs.statSync(journal).size;
  await db.close();
  assert.ok(fs.statSync(journal).size < paddedBytes);

  const copy = await open(crashed);
  assert.deepEqual((await copy.query('SELECT count(*) AS n FROM t')).rows, [{ n: 100 }]);
  await copy.close();

  fs.truncateSync(journal, fs.statSync(journal).size - 200);
  await assert.rejects(open(folder), { code: 'UNAVAILABLE', message: /journal-0000000001 is damaged/ });
});
