// Long histories over little data. The disk must follow the data, and not the history.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from '../../../src/client/index.js';
import { nodeOf } from '../../../src/cluster/config/config.js';
import { figure } from '../../../src/tools/harness/figures.js';
import { folderBytes } from '../../../src/tools/harness/folder-bytes.js';
import { fillItems, inTurn } from '../requests.js';
import { MEGABYTE, PATIENT, type Scenario } from '../trial.js';

const SAMPLE_MS = 100;

// The limits follow from docs/checkpoints.md. All sizes are in megabytes.

/** A journal is deleted in whole segments, so it keeps up to one segment more than the log needs. */
const SEGMENT = 16;

function judged(what: string, peakBytes: number, limitMegabytes: number): string {
  const megabytes = figure(peakBytes / MEGABYTE);
  assert.ok(peakBytes > 0, `The size of the ${what} was never measured.`);
  assert.ok(
    peakBytes <= limitMegabytes * MEGABYTE,
    `The ${what} reached ${megabytes} MB of ${limitMegabytes} allowed.`,
  );
  return `${what} ${megabytes} MB of ${limitMegabytes}`;
}

/** 32 writers overwrite 32 MB of rows with 1 GB, as fast as they can, while a checkpoint is due every 8 MB. */
export const logGrowth: Scenario = async (trial) => {
  const [data, checkpointEvery] = [32, 8];
  // The log's bound is 4/3 of its crowded size, and the writes that have already started can pass it.
  const logLimit = (4 / 3) * 12 * checkpointEvery + data;
  // The leader also holds a scratch copy of the log, the old and the new checkpoints, and the file that it replays into.
  const folderLimit = 2 * logLimit + SEGMENT + 3 * data;

  const { cluster, db } = await trial.cluster({ settings: { checkpointBytes: checkpointEvery * MEGABYTE } });
  const { config } = cluster;
  const folders = config.topology.acceptors.map((node) => nodeOf(config, node).folder);
  await fillItems(db, data, 1, MEGABYTE);
  const peaks = { log: 0, folder: 0 };
  let isWriting = true;
  const sample = async (): Promise<void> => {
    for (; isWriting; await sleep(SAMPLE_MS)) {
      const reports = Object.values(await cluster.usage());
      peaks.log = Math.max(peaks.log, ...reports.flatMap(({ meter }) => Object.values(meter.gauges.log_bytes ?? {})));
      peaks.folder = Math.max(peaks.folder, ...folders.map(folderBytes));
    }
  };
  const writes = 1024 * trial.scale;
  const overwrite = `UPDATE item SET body = randomblob(${MEGABYTE}), id = id + 1 WHERE bucket = ?`;
  const write = async (): Promise<void> => {
    await inTurn(writes, data, (index) => db.query(overwrite, [index % data], PATIENT));
    isWriting = false;
  };
  await Promise.all([trial.timed(write), sample()]);
  assert.deepEqual((await db.query('SELECT sum(id - bucket) AS writes FROM item')).rows, [{ writes }]);
  return `${judged('log', peaks.log, logLimit)}, ${judged('folder', peaks.folder, folderLimit)}`;
};

/** A program opens a folder, overwrites one row of 8 MB and closes, again and again, as a cron job would. */
export const shortRuns: Scenario = async (trial) => {
  const [data, checkpointEvery] = [8, 64];
  // One run makes a checkpoint due, and the next writes beside it. The old checkpoint may outlast the new one's run.
  const folderLimit = checkpointEvery + 2 * data + SEGMENT + 2 * data;
  const folder = trial.path('database');
  let peakBytes = 0;
  for (let run = 1; run <= 33 * trial.scale; run++) {
    await trial.timed(async () => {
      const db = await open(folder);
      if (run === 1) await db.exec('CREATE TABLE state (runs INTEGER, body BLOB); INSERT INTO state VALUES (0, NULL)');
      const { rows } =
        await db.sql`UPDATE state SET runs = runs + 1, body = randomblob(${data * MEGABYTE}) RETURNING runs`;
      assert.deepEqual(rows, [{ runs: run }]);
      await db.close();
    });
    peakBytes = Math.max(peakBytes, folderBytes(folder));
  }
  return judged('folder', peakBytes, folderLimit);
};
