// Short statements over little data whose work has no end, or nearly none. Each must get LIMIT before its deadline.

import assert from 'node:assert/strict';
import type { Database } from '../../../src/client/index.js';
import { endOf, fillItems, tally } from '../requests.js';
import type { Scenario, Trial } from '../trial.js';

const ENDLESS = 'WITH RECURSIVE counter(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter)';

/** Each statement runs once for each unit of scale, so that what one leaves behind adds up. */
async function refused(trial: Trial, db: Database, statements: readonly string[]): Promise<string> {
  const ends: string[] = [];
  for (const sql of Array.from({ length: trial.scale }, () => statements).flat()) {
    ends.push(await trial.timed(() => endOf(db.query(sql), ['LIMIT'])));
    assert.equal(ends.at(-1), 'LIMIT', `This should have been refused: ${sql}`);
  }
  return tally(ends);
}

export const recursion: Scenario = async (trial) => {
  const { db } = await trial.cluster();
  return refused(trial, db, [`${ENDLESS} SELECT n FROM counter`]);
};

/** 4 MB of rows, which make 16 million pairs. */
function sortedPairs(shards: number): Scenario {
  return async (trial) => {
    const { db } = await trial.cluster({ shards });
    await fillItems(db, 8, 500, 1000);
    return refused(trial, db, [
      'SELECT a.body, b.body FROM item a, item b ORDER BY a.id + b.id',
      'SELECT count(*) FROM (SELECT DISTINCT a.body, b.body FROM item a, item b)',
    ]);
  };
}

/** The application's scratch database does the work. */
export const selfJoin = sortedPairs(4);

/** The shard does the work. */
export const shardSort = sortedPairs(1);
