// Cross-shard transfers that run in the background while a test does things to a real cluster.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './eventually.js';

const ACCOUNTS = 12;
const CLIENTS = 3;
/** Between transfers a client pauses for three times as long as the last one took, so a slow machine gets less load. */
const pauseMsAfter = (tookMs) => Math.min(Math.max(40, 3 * tookMs), 400);

export async function startTransfers(db) {
  await db.exec(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL, sent INTEGER NOT NULL);
    PARTITION TABLE account ON (id);
  `);
  for (let id = 0; id < ACCOUNTS; id++) await db.sql`INSERT INTO account VALUES (${id}, 100, 0)`;
  const errors = [];
  let acknowledged = 0;
  let running = true;

  async function client(first) {
    for (let from = first; running; from = (from + 1) % ACCOUNTS) {
      const startedMs = performance.now();
      await db.transaction(async (tx) => {
        await tx.sql`UPDATE account SET balance = balance - 1, sent = sent + 1 WHERE id = ${from}`;
        await tx.sql`UPDATE account SET balance = balance + 1 WHERE id = ${(from + 1) % ACCOUNTS}`;
      });
      acknowledged++;
      await sleep(pauseMsAfter(performance.now() - startedMs));
    }
  }
  const clients = Array.from({ length: CLIENTS }, (_, index) => client(4 * index).catch((error) => errors.push(error)));

  return {
    /** Waits for some more transfers, and fails if any transfer has. */
    async goesOn() {
      const goal = acknowledged + ACCOUNTS;
      await eventually(() => acknowledged >= goal || errors.length > 0);
      assert.deepEqual(errors, []);
    },
    /** Checks that each acknowledged transfer is there, whole and once. */
    async stop() {
      running = false;
      await Promise.all(clients);
      assert.deepEqual(errors, []);
      const { rows } = await db.query('SELECT sum(balance) AS total, sum(sent) AS sent FROM account');
      assert.deepEqual({ ...rows[0] }, { total: 100 * ACCOUNTS, sent: acknowledged });
    },
  };
}
