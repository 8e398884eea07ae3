// Many reads of one large row at once. All must succeed, by waiting their turn.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { atOnce, endOf, tally } from '../requests.js';
import { MEGABYTE, PATIENT, type Scenario } from '../trial.js';

function readsOfOneRow(reads: number, rowBytes: number): Scenario {
  return async (trial) => {
    const { db } = await trial.cluster();
    const body = randomBytes(rowBytes);
    await db.exec('CREATE TABLE document (id INTEGER PRIMARY KEY, body BLOB); PARTITION TABLE document ON (id)');
    await db.query('INSERT INTO document VALUES (1, ?)', [body]);
    const read = async (): Promise<void> => {
      const { rows } = await db.query<{ body: Uint8Array }>('SELECT body FROM document WHERE id = 1', [], PATIENT);
      assert.ok(rows[0] && body.equals(rows[0].body), 'A read gave another body than was written.');
    };
    return tally(await trial.timed(() => atOnce(reads * trial.scale, () => endOf(read(), []))));
  };
}

export const largeReads = readsOfOneRow(500, MEGABYTE);

export const hugeReads = readsOfOneRow(300, 8 * MEGABYTE);
