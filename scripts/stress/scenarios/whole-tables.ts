// Reads of more than the application should hold: 1.6 GB from 16 shards, none of which passes its own limit.

import assert from 'node:assert/strict';
import { endOf, fillItems, tally } from '../requests.js';
import { type Connected, PATIENT, type Scenario, type Trial } from '../trial.js';

const ROWS = 16_000;
const WIDE_ROWS = 'SELECT id, zeroblob(100000 + id % 2) AS padding FROM item';

async function loaded(trial: Trial): Promise<Connected> {
  const connected = await trial.cluster({ shards: 16 });
  await fillItems(connected.db, ROWS / 10, 10, 1);
  return connected;
}

function tooMuch(sql: string): Scenario {
  return async (trial) => {
    const { db } = await loaded(trial);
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

/** The same rows through `db.iterate`, as they come and sorted. */
export const iterate: Scenario = async (trial) => {
  const { db } = await loaded(trial);
  const idsOf = async (sql: string): Promise<number[]> => {
    const ids: number[] = [];
    for await (const { id, padding } of db.iterate<{ id: number; padding: Uint8Array }>(sql, [], PATIENT)) {
      assert.equal(padding.length, 100_000 + (id % 2));
      ids.push(id);
    }
    return ids;
  };
  const descending = Array.from({ length: ROWS }, (_, index) => ROWS - 1 - index);
  const unsorted = await trial.timed(() => idsOf(WIDE_ROWS));
  assert.deepEqual(
    unsorted.toSorted((first, second) => second - first),
    descending,
  );
  assert.deepEqual(await trial.timed(() => idsOf(`${WIDE_ROWS} ORDER BY id DESC`)), descending);
  return 'every row, twice';
};

/** An INSERT … SELECT sends 400 MB of those rows to other shards, and its values keep their types. */
export const largeCopy: Scenario = async (trial) => {
  const { db } = await loaded(trial);
  await db.exec('CREATE TABLE copy (id UNIQUE, half, padding); PARTITION TABLE copy ON (half)');
  const sql = `INSERT INTO copy SELECT id, id / 2.0, padding FROM (${WIDE_ROWS}) WHERE id < 4000`;
  assert.equal((await trial.timed(() => db.query(sql, [], PATIENT))).changes, 4000);
  const whole = "typeof(half) = 'real' AND half = id / 2.0 AND length(padding) = 100000 + id % 2";
  const { rows } = await db.query(`SELECT count(*) AS n FROM copy WHERE ${whole}`, [], PATIENT);
  assert.deepEqual(rows, [{ n: 4000 }]);
  return 'every row';
};

/** The shell prints 400 MB of rows as 800 MB of JSON, which is longer than a string can be. */
export const shell: Scenario = async (trial) => {
  const { cluster } = await loaded(trial);
  const sql = `${WIDE_ROWS} WHERE id < 4000`;
  const lines = await trial.timed(() =>
    trial.run('sql', '--config', cluster.configPath, '--json', '--timeout', '600', '-c', sql),
  );
  assert.equal(lines, 4000);
  return 'every row';
};
