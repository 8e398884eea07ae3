import { follow } from '#src/backup/continuous/follow.js';
import { periodsOf, readIndex } from '#src/backup/continuous/segments.js';
import { Database } from '#src/client/database.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { eventually } from '../support/eventually.js';
import { newJob, newPath, openEmpty } from './support.js';

export const DAY_MS = 86_400_000;

/** Resolves to a moment that lies after all that has happened, and before all that will. */
export async function now() {
  const momentMs = Date.now() + 1;
  await eventually(() => Date.now() > momentMs);
  return momentMs;
}

/** Starts a continuous backup in this process, and waits until it holds the present moment. */
export async function startFollowing(t, db, { folder = newPath('backups'), keepMs = DAY_MS, periodMs = 20 } = {}) {
  const [job, stopping] = [newJob(), new AbortController()];
  const ended = follow(async () => Database.sourceOf(db), folder, job, { keepMs, periodMs, stop: stopping.signal });
  let hasEnded = false;
  ended
    .catch(() => {})
    .then(() => {
      hasEnded = true;
    });
  const periods = () => periodsOf(readIndex(folder));
  const backup = {
    folder,
    notes: job.notes,
    periods,
    async catchUp() {
      const momentMs = await now();
      await eventually(() => (hasEnded ? ended : periods().at(-1)?.toMs >= momentMs));
    },
    stop() {
      stopping.abort();
      return ended;
    },
  };
  t.after(() => backup.stop().catch(() => {}));
  await backup.catchUp();
  return backup;
}

export async function restored(t, source, options, shards = 1) {
  const db = await openEmpty(t, shards);
  await restoreFile(async () => db, source, newJob(), options);
  return db;
}
