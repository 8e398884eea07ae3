// Long histories over little data. The disk must follow the data, and not the history.

import assert from 'node:assert/strict';
import { open } from '../../../src/client/index.js';
import { nodeOf } from '../../../src/cluster/config/config.js';
import { figure } from '../../../src/tools/harness/figures.js';
import { folderBytes } from '../../../src/tools/harness/folder-bytes.js';
import { fillItems, inTurn } from '../requests.js';
import { MEGABYTE, PATIENT, type Scenario } from '../trial.js';

const SAMPLE_MS = 100;

function judged(peakBytes: number, limitMegabytes: number): string {
  const megabytes = figure(peakBytes / MEGABYTE);
  assert.ok(
    peakBytes <= limitMegabytes * MEGABYTE,
    `A folder reached ${megabytes} MB, and may hold ${limitMegabytes}.`,
  );
  return `at most ${megabytes} MB on disk`;
}

/** Writers overwrite 32 MB of rows with 1 GB, as fast as they can, while a checkpoint is due every 8 MB. */
export const logGrowth: Scenario = async (trial) => {
  const { cluster, db } = await trial.cluster({ settings: { checkpointBytes: 8 * MEGABYTE } });
  const { config } = cluster;
  await fillItems(db, 32, 1, MEGABYTE);
  let peakBytes = 0;
  const sampler = setInterval(() => {
    const folders = config.topology.acceptors.map((node) => nodeOf(config, node).folder);
    peakBytes = Math.max(peakBytes, ...folders.map(folderBytes));
  }, SAMPLE_MS);
  const writes = 1024 * trial.scale;
  const overwrite = `UPDATE item SET body = randomblob(${MEGABYTE}), id = id + 1 WHERE bucket = ?`;
  await trial.timed(() => inTurn(writes, 32, (index) => db.query(overwrite, [index % 32], PATIENT)));
  clearInterval(sampler);
  assert.deepEqual((await db.query('SELECT sum(id - bucket) AS writes FROM item')).rows, [{ writes }]);
  return judged(peakBytes, 640);
};

/** A program opens a folder, overwrites one row of 8 MB and closes, again and again, as a cron job would. */
export const shortRuns: Scenario = async (trial) => {
  const folder = trial.path('database');
  let peakBytes = 0;
  for (let run = 1; run <= 33 * trial.scale; run++) {
    await trial.timed(async () => {
      const db = await open(folder);
      if (run === 1) await db.exec('CREATE TABLE state (runs INTEGER, body BLOB); INSERT INTO state VALUES (0, NULL)');
      const { rows } =
        await db.sql`UPDATE state SET runs = runs + 1, body = randomblob(${8 * MEGABYTE}) RETURNING runs`;
      assert.deepEqual(rows, [{ runs: run }]);
      await db.close();
    });
    peakBytes = Math.max(peakBytes, folderBytes(folder));
  }
  return judged(peakBytes, 192);
};
