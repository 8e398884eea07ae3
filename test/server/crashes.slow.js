import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from '@libsql/client/web';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';
import { SimulatedRandom } from '../support/simulated-random.js';
import { BANK, startServer } from './support.js';

const ACCOUNTS = 10;
const CLIENTS = 8;
/** So many transfers are acknowledged before and after each fault. */
const PER_PHASE = Number(process.env.TRANSFERS ?? 60);
/** After one of these, the server has promised that the transfer did not commit. */
const REFUSALS = ['SQLITE_BUSY', 'TIMEOUT', 'UNAVAILABLE'];

test('transfers through two servers keep the total, and each is there once, while a data node and a server are killed', async (t) => {
  const cluster = await startPrivateCluster({ shards: 4, logNodes: 1, dataNodes: 2 });
  t.after(() => cluster.stop());
  const servers = await Promise.all([0, 1].map(() => startServer(t, ['--config', cluster.configPath])));
  const admin = createClient({ url: servers[1].url });
  await admin.executeMultiple(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
    CREATE TABLE transfer (name TEXT, source INTEGER, target INTEGER);
    PARTITION TABLE account ON (id);
    PARTITION TABLE transfer ON (source);
    INSERT INTO account VALUES ${Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, 100)`)}`);

  const [acknowledged, refused, doubtful] = [[], [], []];
  let isRunning = true;

  async function transfer(client, isInteractive, name, source, target) {
    const record = { sql: 'INSERT INTO transfer VALUES (?, ?, ?)', args: [name, source, target] };
    const changes = [
      [-1, source],
      [1, target],
    ];
    if (!isInteractive) {
      const updates = changes.map((args) => ['UPDATE account SET balance = balance + ? WHERE id = ?', args]);
      return client.batch([...updates, record], 'write');
    }
    const tx = await client.transaction();
    try {
      // Reading and then writing would lose money if two transactions could overlap.
      for (const [amount, id] of changes) {
        const { rows } = await tx.execute({ sql: 'SELECT balance FROM account WHERE id = ?', args: [id] });
        await tx.execute({ sql: 'UPDATE account SET balance = ? WHERE id = ?', args: [rows[0].balance + amount, id] });
      }
      await tx.execute(record);
      await tx.commit();
    } finally {
      tx.close();
    }
  }

  /** The clients are all the combinations of a server, a transport and a style. */
  async function run(index) {
    const random = new SimulatedRandom(index, 'transfers');
    const connect = (server) => createClient({ url: index & 2 ? server.url : server.socketUrl });
    let client = connect(servers[index & 1]);
    for (let count = 0; isRunning; count++) {
      const name = `${index}-${count}`;
      const [source, target] = [0, 1].map(() => random.integer(0, ACCOUNTS - 1));
      try {
        await transfer(client, index & 4, name, source, target);
        acknowledged.push(name);
      } catch (error) {
        if (REFUSALS.includes(error.code)) {
          refused.push(name);
          continue;
        }
        doubtful.push({ name, index, error });
        client.close();
        client = connect(servers[1]);
        await sleep(10);
      }
    }
    client.close();
  }

  const runs = Array.from({ length: CLIENTS }, (_, index) => run(index));
  const goesOn = async () => {
    const goal = acknowledged.length + PER_PHASE;
    await eventually(() => acknowledged.length >= goal);
  };
  try {
    await goesOn();
    await cluster.kill('data1');
    await goesOn();
    servers[0].child.kill('SIGKILL');
    await goesOn();
    await cluster.start('data1');
    await cluster.ready();
    await cluster.kill('data2');
    await goesOn();
  } finally {
    isRunning = false;
    await Promise.all(runs);
  }

  // Only the killed server's clients were left in doubt, once each.
  assert.deepEqual(doubtful.map(({ index }) => index).sort(), [0, 2, 4, 6], doubtful.map(({ error }) => error).join());
  const [accounts, transfers] = await admin.batch(
    ['SELECT * FROM account ORDER BY id', 'SELECT * FROM transfer'],
    'read',
  );
  const expected = Array(ACCOUNTS).fill(100);
  for (const { source, target } of transfers.rows) {
    expected[source]--;
    expected[target]++;
  }
  assert.deepEqual(
    accounts.rows.map(({ balance }) => balance),
    expected,
  );
  const names = transfers.rows.map(({ name }) => name);
  assert.equal(new Set(names).size, names.length);
  const certain = names.filter((name) => !doubtful.some((each) => each.name === name));
  assert.deepEqual(certain.sort(), acknowledged.sort());
  t.diagnostic(`${acknowledged.length} acknowledged, ${refused.length} refused, ${doubtful.length} in doubt`);
});

test('a commit whose outcome is unknown is reported so, is not run again, and can be asked about', async (t) => {
  const cluster = await startPrivateCluster({ shards: 2, logNodes: 1, dataNodes: 1 });
  t.after(() => cluster.stop());
  const { url } = await startServer(t, ['--config', cluster.configPath, '--timeout', '3']);
  const client = createClient({ url });
  const db = await connect(cluster.configPath);
  await db.exec(BANK);
  await db.close();
  const add = (id) => `UPDATE account SET balance = balance + 1 WHERE id = ${id}`;
  const tx = await client.transaction();
  await tx.execute(add(1));
  cluster.pause('log1');
  const commits = [tx.commit(), client.batch([add(2)], 'write'), client.execute(add(3))];
  const errors = await Promise.all(commits.map((commit) => commit.catch((error) => error)));
  assert.deepEqual(
    errors.map(({ code }) => code),
    Array(3).fill('OUTCOME_UNKNOWN'),
  );
  cluster.resume('log1');
  const expected = [];
  for (const { message } of errors) {
    const outcome = await eventually(async () => {
      const response = await fetch(url + /GET (\S+)/.exec(message)[1]);
      return response.ok && response.text();
    });
    expected.push({ 'committed\n': 101, 'aborted\n': 100 }[outcome]);
  }
  const { rows } = await client.execute('SELECT balance FROM account WHERE id <= 3 ORDER BY id');
  assert.deepEqual(
    rows.map(({ balance }) => balance),
    expected,
  );
});
