// Requests that pile up in the application, each with 1 MB of its own, behind a transaction that holds their row.

import { setImmediate } from 'node:timers/promises';
import type { Database, ManualTransaction, Queryable } from '../../../src/client/index.js';
import { checkCommitted, endOf, NOT_COMMITTED, tally } from '../requests.js';
import { MEGABYTE, PATIENT, type Scenario, type Trial } from '../trial.js';

const COUNT_WRITES = 'SELECT writes FROM counter';

async function blocked(trial: Trial): Promise<{ db: Database; holder: ManualTransaction }> {
  const { db } = await trial.cluster();
  await db.exec('CREATE TABLE counter (writes INTEGER); INSERT INTO counter VALUES (0)');
  const holder = await db.begin(PATIENT);
  await holder.query('UPDATE counter SET writes = 0');
  return { db, holder };
}

/** Sends 2 GB of parameters without waiting for an answer, and then lets the holder go. */
async function flood(trial: Trial, target: Queryable, holder: ManualTransaction): Promise<string[]> {
  const ends: Promise<string>[] = [];
  while (ends.length < 2000 * trial.scale) {
    const write = target.query('UPDATE counter SET writes = writes + (length(?) > 0)', [Buffer.alloc(MEGABYTE, 1)]);
    const end = endOf(write, NOT_COMMITTED);
    // A miss is thrown below, once all have been sent.
    end.catch(() => {});
    ends.push(end);
    await setImmediate();
  }
  await holder.commit();
  return Promise.all(ends);
}

export const waitingRequests: Scenario = async (trial) => {
  const { db, holder } = await blocked(trial);
  const ends = await trial.timed(() => flood(trial, db, holder));
  await checkCommitted(db, COUNT_WRITES, ends);
  return tally(ends);
};

export const statementQueue: Scenario = async (trial) => {
  const { db, holder } = await blocked(trial);
  const tx = await db.begin(PATIENT);
  const ends = await trial.timed(() => flood(trial, tx, holder));
  await tx.commit();
  await checkCommitted(db, COUNT_WRITES, ends);
  return tally(ends);
};
