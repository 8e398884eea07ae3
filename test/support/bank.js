import { open } from 'sprintdb';
import * as procedures from './bank-procedures.js';

/** An embedded database with accounts 0 to 3 holding 100 each, on two shards. It closes with the test. */
export async function openBank(t, options = {}) {
  const db = await open(':memory:', { shards: 2, procedures, ...options });
  t.after(() => db.close());
  await db.exec(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0));
    PARTITION TABLE account ON (id);
    CREATE TABLE note (id INTEGER PRIMARY KEY, text TEXT);
    INSERT INTO account VALUES (0, 100), (1, 100), (2, 100), (3, 100);
  `);
  return db;
}

export async function balances(target) {
  return (await target.query('SELECT balance FROM account ORDER BY id')).rows.map(({ balance }) => balance);
}

export function add(target, id, amount) {
  return target.sql`UPDATE account SET balance = balance + ${amount} WHERE id = ${id}`;
}

/** A promise with its resolver beside it. */
export function signal() {
  let fire;
  const fired = new Promise((resolve) => {
    fire = resolve;
  });
  return { fire, fired };
}
