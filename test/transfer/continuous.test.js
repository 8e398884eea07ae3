// Continuous backups, of an embedded database in this process. test/cluster/backups.slow.js runs the commands.

import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Feed } from '#src/backup/continuous/feed.js';
import { quietMoment } from '#src/backup/continuous/moment.js';
import { readIndex } from '#src/backup/continuous/segments.js';
import { parseDuration, parseMoment } from '#src/cli/times.js';
import { Database } from '#src/client/database.js';
import { startEmbedded } from '#src/cluster/connect/embedded.js';
import { BACKUP_REPORTS, FEEDS } from '#src/protocol/feed-messages.js';
import { BACKUP_SILENCE } from '#src/resource-manager/recovery/backup-watch.js';
import { Checkpointer } from '#src/resource-manager/recovery/checkpointer.js';
import { checkBackup, restoreFile } from '#src/tools/transfer/import/restore.js';
import { eventually } from '../support/eventually.js';
import { DAY_MS, now, restored, startFollowing } from './follow-support.js';
import { newJob, newPath, openEmpty, rowsOf } from './support.js';

const ITEMS = 'CREATE TABLE item (id INTEGER PRIMARY KEY, name UNIQUE); PARTITION TABLE item ON (id)';
const add = (db, ...ids) => db.query(`INSERT INTO item (id, name) VALUES ${ids.map((id) => `(${id}, 'n${id}')`)}`);
const idsIn = async (db) => (await rowsOf(db, 'SELECT id FROM item ORDER BY id')).flat();

/** Its backups stop before it closes. */
async function startWithItems(t, options) {
  const db = new Database(await startEmbedded(':memory:', { shards: 2, procedures: new Map(), ...options }));
  const cleanUps = [];
  t.after(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
    await db.close();
  });
  await db.exec(ITEMS);
  return { db, follow: (more) => startFollowing({ after: (cleanUp) => cleanUps.push(cleanUp) }, db, more) };
}

test('any moment between two cuts is restored, across schema changes, reshards and a restart', async (t) => {
  const { db, follow } = await startWithItems(t);
  await add(db, 1, 2);

  const backup = await follow();
  await backup.stop();
  const states = [];
  for (const change of [
    () => add(db, 3, 4, 5),
    () => db.exec('ALTER TABLE item ADD size; UPDATE item SET size = randomblob(3000000) WHERE id = 1'),
    () => db.reshard(4),
    () => db.exec('DELETE FROM item WHERE id < 3; ALTER TABLE item RENAME name TO title'),
    () => db.reshard(1),
    () => db.exec("INSERT INTO item (title) VALUES ('last')"),
  ]) {
    await change();
    states.push({ atMs: await now(), rows: (await db.query('SELECT * FROM item ORDER BY id')).rows });
  }
  const again = await follow({ folder: backup.folder });
  assert.equal((await again.stop()).length, 1, 'there is no gap');
  for (const { atMs, rows } of states) {
    const copy = await restored(t, backup.folder, { atMs }, 3);
    assert.deepEqual((await copy.query('SELECT * FROM item ORDER BY id')).rows, rows);
    assert.deepEqual(await rowsOf(copy, 'PRAGMA integrity_check'), [['ok']]);
  }
  await assert.rejects(
    restored(t, backup.folder, { atMs: Date.now() - DAY_MS }),
    /before the start.*every moment from/,
  );
  await assert.rejects(restored(t, backup.folder, { atMs: Date.now() + DAY_MS }), /after the end/);
});

test('a moment is moved back until no transaction has votes on both sides of it', () => {
  const spans = { a: [10, 12], b: [20, 25], c: [24, 30], d: [22], e: [40, 40] };
  const votes = Object.entries(spans).flatMap(([transaction, times]) =>
    times.map((timeMs) => ({ transaction, timeMs })),
  );
  const moments = [9, 10, 12, 19, 20, 27, 30, 40].map((atMs) => quietMoment(votes, atMs));
  assert.deepEqual(moments, [9, 9, 12, 19, 19, 19, 30, 40]);
});

test('checkpoints leave no gap, but do not wait for a backup that has stalled, which takes a new base', async (t) => {
  const { read } = Feed.prototype;
  const stores = t.mock.method(Checkpointer.prototype, 'store');
  const { db, follow } = await startWithItems(t, { shards: 1, checkpointBytes: 1000 });
  const writeThroughRounds = async () => {
    const goal = stores.mock.callCount() + 2;
    await eventually(async () => {
      await db.query('UPDATE item SET name = hex(randomblob(20000)) WHERE id = 1');
      return stores.mock.callCount() >= goal;
    });
  };
  await add(db, 1);
  const steady = await follow({ periodMs: 200 });
  // Each cut is read through a new feed, as after the death of a leader.
  const renewals = t.mock.method(Feed.prototype, 'read', async function (...args) {
    const end = await read.apply(this, args);
    this.node = 'dead';
    return end;
  });
  await writeThroughRounds();
  renewals.mock.restore();
  assert.equal((await steady.stop()).length, 1);

  const { limitMs } = BACKUP_SILENCE;
  BACKUP_SILENCE.limitMs = 100;
  t.after(() => Object.assign(BACKUP_SILENCE, { limitMs }));
  const backup = await follow();

  const { network } = Database.connectionOf(db).runtime;
  const send = network.send.bind(network);
  const stall = t.mock.method(
    network,
    'send',
    (to, service, message) => ![FEEDS, BACKUP_REPORTS].includes(service) && send(to, service, message),
  );
  await add(db, 2);
  const inGapMs = await now();
  await writeThroughRounds();
  stall.mock.restore();
  await backup.catchUp();
  assert.match(backup.notes.join('\n'), /no longer reaches back.*\n(.*\n)*Took a base/);
  const { periods } = await checkBackup(backup.folder, newJob());
  assert.ok(periods.length > 1);
  await assert.rejects(restored(t, backup.folder, { atMs: inGapMs }), /lies in a gap/);
  assert.deepEqual(await idsIn(await restored(t, backup.folder, { atMs: periods[0].toMs })), [1]);
  assert.deepEqual(await idsIn(await restored(t, backup.folder)), [1, 2]);
});

test('retention removes old segments, and keeps every moment within it', async (t) => {
  const { db, follow } = await startWithItems(t);
  const backup = await follow({ keepMs: 300 });
  let id = 0;
  await eventually(() => add(db, ++id).then(() => readIndex(backup.folder)[0].number > 2));
  const [{ fromMs, toMs }, ...others] = await backup.stop();
  assert.deepEqual(others, []);
  assert.ok(toMs - fromMs >= 300);
  const numbers = fs.readdirSync(backup.folder).map(Number).filter(Boolean);
  assert.deepEqual(
    numbers,
    readIndex(backup.folder).map(({ number }) => number),
  );
  await checkBackup(backup.folder, newJob(), fromMs);
  assert.equal((await idsIn(await restored(t, backup.folder))).length, id);
});

test('damage is reported, and never skipped', async (t) => {
  const { db, follow } = await startWithItems(t);
  const backup = await follow();
  await add(db, 1);
  const earlyMs = await now();
  await backup.catchUp();
  await db.query("INSERT INTO item VALUES (2, 'the mark')");
  await backup.stop();
  const damaged = (file, change) => {
    const folder = newPath('backups');
    fs.cpSync(backup.folder, folder, { recursive: true });
    const changed = change(fs.readFileSync(join(folder, file)));
    if (changed) fs.writeFileSync(join(folder, file), changed);
    else fs.rmSync(join(folder, file));
    return folder;
  };
  const flip = (find) => (bytes) => bytes.with(find(bytes), bytes[find(bytes)] ^ 1);
  const flipRow = flip((bytes) => bytes.indexOf('the mark'));
  const INDEX = 'sprintdb-backup.json';
  for (const [file, change, message] of [
    ['000001/log', flipRow, /log is damaged: the checksum of the record at byte \d+/],
    ['000001/log', flip(() => 11), /log is damaged: the record at byte 0 is cut short/],
    ['000001/log', (bytes) => bytes.subarray(0, -21), /log is damaged: the record at byte \d+ is cut short/],
    ['000001/log', () => undefined, /log is damaged: it is missing/],
    ['000001/shard-1', flip(() => 5000), /000001 is damaged: the checksum of its base/],
    ['000001/shard-1', () => undefined, /shard-1 is damaged: it is missing/],
    [INDEX, flip((bytes) => bytes.indexOf('"timeMs"') + 20), /json is damaged: its checksum/],
    [INDEX, (bytes) => bytes.subarray(0, 100), /json is damaged: it cannot be read/],
    [INDEX, () => undefined, /is damaged: it lacks sprintdb-backup.json/],
    [INDEX, (bytes) => String(bytes).replace('"format": 1', '"format": 2'), /has format 2.*newer SprintDB/],
  ]) {
    const folder = damaged(file, change);
    await assert.rejects(checkBackup(folder, newJob()), message);
    await assert.rejects(
      restoreFile(() => assert.fail('no database is opened'), folder, newJob()),
      message,
    );
  }

  const [early, job] = [await openEmpty(t), newJob()];
  await restoreFile(async () => early, damaged('000001/log', flipRow), job, { atMs: earlyMs });
  assert.deepEqual(await idsIn(early), [1]);
  assert.match(job.notes[0], /is damaged.*after the moment/);

  // A tail that a killed writer has left is no damage, and a writer does not build on a log that is cut short.
  for (const [change, periods] of [
    [(bytes) => Buffer.concat([bytes, Buffer.alloc(7)]), 1],
    [(bytes) => bytes.subarray(0, -1), 2],
  ]) {
    const resumed = await follow({ folder: damaged('000001/log', change) });
    assert.equal((await resumed.stop()).length, periods);
    assert.deepEqual(await idsIn(await restored(t, resumed.folder)), [1, 2]);
  }
});

test('a folder takes one writer and no other files, and another database begins with a gap', async (t) => {
  const [first, second] = [await startWithItems(t, { shards: 3 }), await startWithItems(t, { shards: 1 })];
  const backup = await first.follow();
  await assert.rejects(second.follow({ folder: backup.folder }), /is in use/);
  await assert.rejects(second.follow({ folder: join(backup.folder, '000001') }), /holds other files/);
  await backup.stop();
  await add(second.db, 7);
  assert.equal((await (await second.follow({ folder: backup.folder })).stop()).length, 2);
  assert.deepEqual(await idsIn(await restored(t, backup.folder)), [7]);
});

test("a writer removes what a killed one has left, but none of the user's files", async (t) => {
  const { follow } = await startWithItems(t);
  const backup = await follow();
  await backup.stop();
  const { folder } = backup;
  fs.cpSync(join(folder, '000001'), join(folder, '000002'), { recursive: true });
  fs.mkdirSync(join(folder, '203001'));
  const own = ['20300131', '203001/notes'].map((name) => join(folder, name));
  for (const path of own) fs.writeFileSync(path, 'mine');
  await (await follow({ folder })).stop();
  assert.deepEqual([join(folder, '000002'), ...own].map(fs.existsSync), [false, true, true]);
});

test('moments and durations are read strictly', () => {
  for (const text of ['2030-01-31T14:05Z', '2030-01-31 15:05:00+01', '2030-01-31t09:05:00,000999-0500']) {
    assert.deepEqual(parseMoment('--at', text), { timeMs: Date.UTC(2030, 0, 31, 14, 5), isLocal: false });
  }
  const local = { timeMs: new Date(2030, 0, 31, 14, 5, 7, 500).getTime(), isLocal: true };
  assert.deepEqual(parseMoment('--at', '2030-01-31T14:05:07.5'), local);
  for (const text of [
    '',
    'yesterday',
    '2030-01-31',
    '01/02/2030 10:00',
    '2030-02-30T10:00Z',
    '2030-01-31T25:00Z',
    '5',
  ]) {
    assert.throws(() => parseMoment('--at', text), /--at must be an ISO 8601/);
  }
  assert.deepEqual(
    ['90s', '1.5h', '7d'].map((text) => parseDuration('--keep', text)),
    [90_000, 5_400_000, 7 * DAY_MS],
  );
  for (const text of ['7', '0s', '-1d', '1w']) assert.throws(() => parseDuration('--keep', text), /--keep must be/);
});
