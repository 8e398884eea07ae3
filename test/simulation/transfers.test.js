import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';
import './unscoped-callbacks.js';

const SHARDS = 3;
const ACCOUNTS = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];

async function openBank(t, termination) {
  const cluster = new SimulatedCluster({ termination, shards: SHARDS, dataNodes: SHARDS, validate: false });
  t.after(() => cluster.close());
  const db = cluster.connect();
  await cluster.world.until(
    db.exec(`CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
      PARTITION TABLE account ON (id);
      INSERT INTO account VALUES ${ACCOUNTS.map((id) => `(${id}, 100)`)}`),
  );
  return { world: cluster.world, db, clients: Array.from({ length: 32 }, () => cluster.connect()) };
}

const balanceOf = async (tx, id) => (await tx.sql`SELECT balance FROM account WHERE id = ${id}`).rows[0].balance;
const setBalance = (tx, id, balance) => tx.sql`UPDATE account SET balance = ${balance} WHERE id = ${id}`;
const totalOf = async (db) => (await db.sql`SELECT sum(balance) AS total FROM account`).rows[0].total;

for (const termination of TERMINATIONS) {
  test(`${termination}: 32 clients' cross-shard transfers never show a reader a wrong total, and never hang`, async (t) => {
    const { world, db, clients } = await openBank(t, termination);
    const expected = ACCOUNTS.map(() => 100);
    let working = clients.length;
    const transfers = clients.map(async (client) => {
      for (let round = 0; round < 3; round++) {
        const from = world.random.pick(ACCOUNTS);
        const to = world.random.pick(ACCOUNTS.filter((id) => id % SHARDS !== from % SHARDS));
        const amount = world.random.integer(1, 50);
        await client.transaction(async (tx) => {
          await setBalance(tx, from, (await balanceOf(tx, from)) - amount);
          await setBalance(tx, to, (await balanceOf(tx, to)) + amount);
        });
        expected[from] -= amount;
        expected[to] += amount;
      }
      working--;
    });
    const totals = [];
    const watch = async () => {
      while (working > 0) totals.push(await totalOf(db));
    };
    await world.until(Promise.all([...transfers, watch(), watch()]), 10_000);
    assert.ok(totals.length > 5);
    assert.deepEqual(new Set(totals), new Set([1200]));
    assert.deepEqual(await world.until(Promise.all(ACCOUNTS.map((id) => balanceOf(db, id)))), expected);
  });

  test(`${termination}: 32 clients cannot overdraw a joint limit by write skew across shards`, async (t) => {
    const { world, db, clients } = await openBank(t, termination);
    const withdrawals = clients.map((client, index) =>
      client.transaction(async (tx) => {
        const balances = await Promise.all([0, 1, 2].map((id) => balanceOf(tx, id)));
        if (balances[0] + balances[1] + balances[2] < 70) return false;
        await setBalance(tx, index % 3, balances[index % 3] - 70);
        return true;
      }),
    );
    const granted = await world.until(Promise.all(withdrawals), 10_000);
    assert.equal(granted.filter(Boolean).length, 4);
    assert.equal(await world.until(totalOf(db)), 1200 - 4 * 70);
  });
}
