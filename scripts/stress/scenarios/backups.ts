// Backups that are large, or cut short.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Database, open } from '../../../src/client/index.js';
import { figure } from '../../../src/tools/harness/figures.js';
import { fillItems } from '../requests.js';
import { MEGABYTE, PATIENT, type Scenario } from '../trial.js';

const DIGEST = 'SELECT count(*), sum(id), sum(length(body)), min(body), max(body) FROM item';

async function digestOf(db: Database): Promise<unknown> {
  return (await db.query(DIGEST, [], PATIENT)).rows;
}

/** A backup of 340 MB is restored into an embedded database, and into a cluster. */
export const restore: Scenario = async (trial) => {
  const [folder, file] = [trial.path('source'), trial.path('source.backup')];
  for (const name of ['application', 'backup', 'restore']) trial.holds(name, 340 * MEGABYTE);
  const source = await open(folder, { shards: 2 });
  await fillItems(source, 340, 260, 4000);
  const digest = await digestOf(source);
  await source.close();
  await trial.run('backup', file, '--data', folder);

  const checkRows = async (db: Database): Promise<void> =>
    assert.deepEqual(await digestOf(db), digest, 'The restored rows differ from those that were backed up.');
  await trial.timed(() => trial.run('restore', file, '--data', trial.path('copy')));
  const copy = await open(trial.path('copy'), PATIENT);
  await checkRows(copy);
  await copy.close();

  const { cluster, db } = await trial.cluster();
  await trial.timed(() => trial.run('restore', file, '--config', cluster.configPath));
  await checkRows(db);
  return `${figure(statSync(file).size / MEGABYTE)} MB restored, twice`;
};

/** The next backup clears away what killed ones left. */
export const killedBackup: Scenario = async (trial) => {
  const { cluster, db } = await trial.cluster();
  await fillItems(db, 20, 250, 4000);
  const folder = trial.path('backups');
  mkdirSync(folder);
  const args = [join(folder, 'daily.backup'), '--config', cluster.configPath, '--force'];
  // One backup is killed as soon as it has a folder, and the next once that folder holds a shard's file.
  const awaitedFiles = Array.from({ length: trial.scale }, () => ['.', 'shard-0']).flat();
  for (const awaited of awaitedFiles) {
    const before = readdirSync(folder);
    const hasAwaited = (name: string): boolean => !before.includes(name) && existsSync(join(folder, name, awaited));
    const backup = trial.start('backup', ...args);
    const [ended, errors] = [once(backup, 'exit'), text(backup.stderr)];
    while (backup.exitCode === null && !readdirSync(folder).some(hasAwaited)) await sleep(2);
    backup.kill('SIGKILL');
    await ended;
    assert.ok(readdirSync(folder).some(hasAwaited), `A backup ended before its kill: ${await errors}`);
  }
  await trial.timed(() => trial.run('backup', ...args));
  const files = readdirSync(folder);
  assert.deepEqual(files, ['daily.backup'], `The folder holds ${files.join(', ')}.`);
  return `nothing left of ${awaitedFiles.length} killed backups`;
};
