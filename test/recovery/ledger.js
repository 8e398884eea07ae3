// A workload that can tell afterwards whether anything was lost, doubled or half applied. Every payment
// leaves an entry beside each balance that it changes, with values that only the shard could make up.

import assert from 'node:assert/strict';

const ACCOUNTS = 12;

const ENTRY = 'INSERT INTO entry (account, payment, amount) VALUES (?, ?, ?) RETURNING *';

export class Ledger {
  /** The entries of every acknowledged payment, as the client saw them. */
  acknowledged = new Map();
  /** `{ payment, error }` for each one that failed. */
  failures = [];
  #started;
  #running = false;
  #clients = [];

  /** Payments are numbered on from `started`. */
  constructor(started = 0) {
    this.#started = started;
  }

  static async create(db) {
    await db.exec(`
      CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL DEFAULT 0);
      CREATE TABLE entry (
        account INTEGER NOT NULL,
        payment INTEGER NOT NULL,
        amount INTEGER NOT NULL,
        nonce INTEGER DEFAULT (random()),
        at TEXT DEFAULT CURRENT_TIMESTAMP
      );
      CREATE TRIGGER post AFTER INSERT ON entry BEGIN
        UPDATE account SET balance = balance + NEW.amount WHERE id = NEW.account;
      END;
      PARTITION TABLE account ON (id);
      PARTITION TABLE entry ON (account);
      INSERT INTO account (id) VALUES ${Array.from({ length: ACCOUNTS }, (_, id) => `(${id})`)};
    `);
    return new Ledger();
  }

  /** Odd payments are a lone statement on one shard, and even ones a transfer between two. */
  async pay(db, options) {
    const payment = ++this.#started;
    const from = (payment * 7 + (payment >> 3)) % ACCOUNTS;
    const enter = async (target, account, amount) => (await target.query(ENTRY, [account, payment, amount])).rows[0];
    try {
      const entries =
        payment % 2 === 1
          ? (await db.query(ENTRY, [from, payment, 1], options)).rows
          : await db.transaction(
              async (tx) => [await enter(tx, from, -5), await enter(tx, (from + 1) % ACCOUNTS, 5)],
              options,
            );
      this.acknowledged.set(payment, entries);
      return entries;
    } catch (error) {
      this.failures.push({ payment, error });
      return undefined;
    }
  }

  /** Pays without end, resting after each payment. */
  start(db, { clients = 3, rest, timeoutMs }) {
    this.#running = true;
    this.#clients = Array.from({ length: clients }, async () => {
      while (this.#running) {
        await this.pay(db, { timeoutMs });
        await rest();
      }
    });
  }

  async stop() {
    this.#running = false;
    await Promise.all(this.#clients);
  }

  /** A condition that holds once so many more payments are acknowledged. */
  grows(payments = 20) {
    const goal = this.acknowledged.size + payments;
    return () => this.acknowledged.size >= goal;
  }

  /** `mayFail` allows for errors, though not for a payment that is there after an error that said it is not. */
  async check(db, { mayFail = false } = {}) {
    if (!mayFail) assert.deepEqual(this.failures, []);
    const [entries, accounts] = await db.batch(['SELECT * FROM entry ORDER BY amount', 'SELECT * FROM account']);
    const stored = new Map();
    for (const entry of entries.rows) stored.set(entry.payment, [...(stored.get(entry.payment) ?? []), entry]);

    for (const [payment, seen] of this.acknowledged) assert.deepEqual(stored.get(payment), seen, `payment ${payment}`);
    for (const [payment, found] of stored) {
      const amounts = found.map(({ amount }) => amount);
      assert.deepEqual(amounts, payment % 2 === 1 ? [1] : [-5, 5], `payment ${payment} is whole, and there once`);
    }
    for (const { payment, error } of this.failures) {
      assert.ok(error.code === 'OUTCOME_UNKNOWN' || !stored.has(payment), `payment ${payment} failed: ${error}`);
    }
    assert.equal(accounts.rows.length, ACCOUNTS);
    for (const { id, balance } of accounts.rows) {
      const sum = entries.rows.reduce((total, { account, amount }) => total + (account === id ? amount : 0), 0);
      assert.equal(balance, sum, `the balance of account ${id}`);
    }
  }
}
