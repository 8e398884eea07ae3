// Writes that are large. Each must commit, or be reported as not committed.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { atOnce, checkCommitted, endOf, NOT_COMMITTED, tally } from '../requests.js';
import { MEGABYTE, type Scenario } from '../trial.js';

const UPLOADS = `
  CREATE TABLE upload (id INTEGER PRIMARY KEY, writes INTEGER NOT NULL, body);
  PARTITION TABLE upload ON (id);
`;
const COUNT_WRITES = 'SELECT sum(writes) FROM upload';

/** 1,000 rows of 1 MB at once. A larger scale overwrites them, each time with another body. */
export const largeWrites: Scenario = async (trial) => {
  const { db } = await trial.cluster();
  await db.exec(UPLOADS);
  const noise = randomBytes(MEGABYTE + 1000 * trial.scale);
  const write = (index: number): Promise<unknown> =>
    db.query(
      'INSERT INTO upload VALUES (?, 1, ?) ON CONFLICT DO UPDATE SET writes = writes + 1, body = excluded.body',
      [index % 1000, noise.subarray(index, index + MEGABYTE)],
    );
  const ends = await trial.timed(() => atOnce(1000 * trial.scale, (index) => endOf(write(index), NOT_COMMITTED)));
  await checkCommitted(db, COUNT_WRITES, ends);
  return tally(ends);
};

/** Small writes with results of 1 MB, more than a shard can remember for their resends. */
export const largeResults: Scenario = async (trial) => {
  const { db } = await trial.cluster();
  await db.exec(`${UPLOADS} INSERT INTO upload VALUES (1, 0, NULL)`);
  const write = `UPDATE upload SET writes = writes + 1 WHERE id = 1 RETURNING zeroblob(${MEGABYTE})`;
  const ends = await trial.timed(() => atOnce(500 * trial.scale, () => endOf(db.query(write), NOT_COMMITTED)));
  await checkCommitted(db, COUNT_WRITES, ends);
  return tally(ends);
};

/** Ways past the limit of 32 MB on a row. */
export const rowLimit: Scenario = async (trial) => {
  const { db } = await trial.cluster();
  await db.exec('CREATE TABLE note (id INTEGER PRIMARY KEY, first, second); PARTITION TABLE note ON (id)');
  await db.query('INSERT INTO note VALUES (1, zeroblob(?), NULL)', [20 * MEGABYTE]);
  const attempts = {
    'three-byte text': () => db.query('INSERT INTO note VALUES (2, ?, NULL)', ['€'.repeat(31 * MEGABYTE)]),
    'a second column': () => db.query('UPDATE note SET second = zeroblob(?) WHERE id = 1', [20 * MEGABYTE]),
    'a doubled column': () => db.query('UPDATE note SET first = first || first WHERE id = 1'),
  };
  const ends: string[] = [];
  for (const [way, attempt] of Array.from({ length: trial.scale }, () => Object.entries(attempts)).flat()) {
    ends.push(await trial.timed(() => endOf(attempt(), ['LIMIT'])));
    assert.equal(ends.at(-1), 'LIMIT', `A row passed the limit with ${way}.`);
  }
  const { rows } = await db.query('SELECT id, length(first) AS first, second FROM note');
  assert.deepEqual(rows, [{ id: 1, first: 20 * MEGABYTE, second: null }]);
  return tally(ends);
};
