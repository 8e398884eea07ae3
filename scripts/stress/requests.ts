// Sending many requests, and judging how they ended.

import assert from 'node:assert/strict';
import { type Database, type ErrorCode, SprintError } from '../../src/client/index.js';
import { counted, figure } from '../../src/tools/harness/figures.js';
import { PATIENT } from './trial.js';

/** What an overloaded database may answer. None of them has committed. */
export const NOT_COMMITTED: readonly ErrorCode[] = ['LIMIT', 'TIMEOUT', 'UNAVAILABLE'];

const FILLERS = 4;

/** Gives 'ok', or the code of a refusal that is allowed. Any other failure is a miss. */
export async function endOf(request: Promise<unknown>, allowed: readonly ErrorCode[]): Promise<string> {
  try {
    await request;
    return 'ok';
  } catch (error) {
    if (error instanceof SprintError && allowed.includes(error.code)) return error.code;
    throw error;
  }
}

export function atOnce<Result>(count: number, request: (index: number) => Promise<Result>): Promise<Result[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => request(index)));
}

/** Sends `count` requests through so many clients, each of which has one under way. */
export async function inTurn(
  count: number,
  clients: number,
  request: (index: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  await atOnce(clients, async () => {
    while (next < count) await request(next++);
  });
}

/** Such as "990 ok, 10 LIMIT". */
export function tally(ends: readonly string[]): string {
  return [...new Set(ends)].map((end) => `${figure(ends.filter((other) => other === end).length)} ${end}`).join(', ');
}

/** Some writes succeeded, and `countSql` finds exactly those. */
export async function checkCommitted(db: Database, countSql: string, ends: readonly string[]): Promise<void> {
  const acknowledged = ends.filter((end) => end === 'ok').length;
  assert.ok(acknowledged > 0, `No write succeeded: ${tally(ends)}.`);
  const found = (await db.query(countSql, [], { rowMode: 'array', ...PATIENT })).rows[0]?.[0];
  assert.equal(found, acknowledged, `The database holds ${found} of ${counted(acknowledged, 'acknowledged write')}.`);
}

/** Creates the table `item`, partitioned by `bucket`, with ids from 0 and random bodies. */
export async function fillItems(db: Database, buckets: number, bucketRows: number, bodyBytes: number): Promise<void> {
  await db.exec(`
    CREATE TABLE item (bucket INTEGER, id INTEGER, body BLOB, PRIMARY KEY (bucket, id));
    PARTITION TABLE item ON (bucket);
  `);
  await inTurn(buckets, FILLERS, (bucket) => {
    const rows = Array.from({ length: bucketRows }, (_, row) => [bucket, bucket * bucketRows + row]);
    const values = rows.map(() => `(?, ?, randomblob(${bodyBytes}))`);
    return db.query(`INSERT INTO item VALUES ${values}`, rows.flat(), PATIENT);
  });
}
