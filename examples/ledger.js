// A small ledger, sharded by account. Run it a few times: the money is kept in ./ledger-data.
//
//   node examples/ledger.js

import { open, procedure, SprintError } from 'sprintdb';

const ACCOUNTS = 8;

/** Books one side of a transfer, on the shard of its account. */
const book = procedure({
  key: ({ account }) => account,
  run(shard, { account, cents, memo }) {
    shard.run('UPDATE account SET balance = balance + ? WHERE id = ?', [cents, account]);
    shard.run('INSERT INTO entry (account, cents, memo) VALUES (?, ?, ?)', [account, cents, memo]);
  },
});

const db = await open('./ledger-data', { shards: 4, procedures: { book } });

await db.exec(`
  CREATE TABLE IF NOT EXISTS account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0));
  CREATE TABLE IF NOT EXISTS entry (
    id INTEGER PRIMARY KEY,
    account INTEGER NOT NULL REFERENCES account,
    cents INTEGER NOT NULL,
    memo TEXT,
    at TEXT DEFAULT CURRENT_TIMESTAMP
  );
  PARTITION TABLE account ON (id);
  PARTITION TABLE entry ON (account);
`);
for (let id = 0; id < ACCOUNTS; id++) await db.sql`INSERT OR IGNORE INTO account VALUES (${id}, 10000)`;

/** Tells whether the payer could afford it. */
async function transfer(from, to, cents) {
  try {
    await db.transaction(async (tx) => {
      await tx.call('book', { account: from, cents: -cents, memo: `to ${to}` });
      await tx.call('book', { account: to, cents, memo: `from ${from}` });
    });
    return true;
  } catch (error) {
    if (error instanceof SprintError && error.code === 'SQLITE_CONSTRAINT_CHECK') return false;
    throw error;
  }
}

const below = (limit) => Math.floor(Math.random() * limit);
const paid = await Promise.all(
  Array.from({ length: 200 }, () => transfer(below(ACCOUNTS), below(ACCOUNTS), below(5000))),
);
console.log(`${paid.filter(Boolean).length} of ${paid.length} transfers were covered.`);

const { rows } = await db.sql`
  SELECT account.id, balance, count(entry.id) AS entries
  FROM account LEFT JOIN entry ON entry.account = account.id
  GROUP BY account.id ORDER BY account.id`;
console.table(rows);
console.log(`Total: ${rows.reduce((sum, { balance }) => sum + balance, 0)} cents.`);
await db.close();
