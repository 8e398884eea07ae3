// Reads of more than the application should hold: 1.6 GB from 16 shards, none of which passes its own limit.

import assert from 'node:assert/strict';
import type { Database } from '../../../src/client/index.js';
import { endOf, fillItems, tally } from '../requests.js';
import type { Scenario, Trial } from '../trial.js';

const ROWS = 16_000;
const WIDE_ROWS = 'SELECT id, zeroblob(100000 + id % 2) AS padding FROM item';

async function loaded(trial: Trial): Promise<Database> {
  const { db } = await trial.cluster({ shards: 16 });
  await fillItems(db, ROWS / 10, 10, 1);
  return db;
}

function tooMuch(sql: string): Scenario {
  return async (trial) => {
    const db = await loaded(trial);
    const read = async (): Promise<void> => assert.equal((await db.query(sql)).rows.length, ROWS);
    const ends: string[] = [];
    while (ends.length < trial.scale) ends.push(await trial.timed(() => endOf(read(), ['LIMIT'])));
    return tally(ends);
  };
}

/** The shards' rows together are the answer. */
export const allShards = tooMuch(WIDE_ROWS);

/** The application sorts what it gathers. */
export const gather = tooMuch(`${WIDE_ROWS} ORDER BY padding, id`);
