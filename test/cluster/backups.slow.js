// Continuous backups of real processes, with the commands as their users run them. BACKUP_LOGS=all runs every kind of log.

import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, open } from 'sprintdb';
import { votesIn } from '#src/backup/continuous/moment.js';
import { INDEX, periodsOf, readIndex } from '#src/backup/continuous/segments.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { restoreFile } from '#src/tools/transfer/import/restore.js';
import { withoutEtcd } from '../consensus/engines.js';
import { sprintdb, startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { ROOT } from '../support/examples.js';
import { now } from '../transfer/follow-support.js';
import { newJob, rowsOf } from '../transfer/support.js';

const ACCOUNTS = 48;
const CLIENTS = 4;
const MOMENTS = 20;
const TOLERANCE_MS = 1000;
const LOGS = {
  'coordinated termination': {},
  ...(process.env.BACKUP_LOGS === 'all' && {
    'uncoordinated termination': { termination: 'uncoordinated' },
    'frequent checkpoints': { settings: { checkpointBytes: 65_536 } },
    ...(!withoutEtcd && { etcd: { consensus: 'etcd' } }),
  }),
};

async function startCluster(t, options) {
  const cluster = await startPrivateCluster(options);
  const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  const followers = [];
  t.after(async () => {
    for (const { child } of followers) child.kill('SIGKILL');
    await db.close().finally(() => cluster.stop());
  });
  const folder = join(cluster.folder, 'backups');
  const follow = async () => {
    const startedMs = Date.now();
    const follower = startSprintdb(['backup', '--follow', 'backups'], { cwd: cluster.folder });
    followers.push(follower);
    await eventually(() => {
      assert.equal(follower.status, undefined, follower.stderr);
      return existsSync(join(folder, INDEX)) && periodsOf(readIndex(folder)).at(-1)?.toMs > startedMs;
    });
    return follower;
  };
  const run = async (...args) => {
    const { status, stdout, stderr } = await sprintdb(args, { cwd: cluster.folder });
    assert.equal(status, 0, stderr);
    return stdout;
  };
  return { cluster, db, folder, follow, run };
}

/** Each transfer leaves a row on its payer's shard. A client that meets a dead shard does not hold up the next transfer. */
async function startTransfers(db) {
  await db.exec(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
    CREATE TABLE transfer (payer INTEGER, id INTEGER, payee INTEGER, PRIMARY KEY (payer, id));
    PARTITION TABLE account ON (id);
    PARTITION TABLE transfer ON (payer);
    INSERT INTO account VALUES ${Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, 100)`)}`);
  const [transfers, running] = [[], new Set()];
  const transfer = async () => {
    const [payer, payee] = [0, 1].map(() => Math.floor(Math.random() * ACCOUNTS));
    const record = { id: transfers.length, begunMs: Date.now() };
    transfers.push(record);
    await db.transaction(async (tx) => {
      await tx.sql`UPDATE account SET balance = balance - 1 WHERE id = ${payer}`;
      await tx.sql`UPDATE account SET balance = balance + 1 WHERE id = ${payee}`;
      await tx.sql`INSERT INTO transfer (payer, id, payee) VALUES (${payer}, ${record.id}, ${payee})`;
    });
    record.acknowledgedMs = Date.now();
  };
  let isRunning = true;
  const client = async () => {
    for (; isRunning; await sleep(15)) {
      const started = transfer();
      running.add(started);
      await Promise.race([started, sleep(200)]);
    }
  };
  const clients = Array.from({ length: CLIENTS }, client);
  const acknowledged = () => transfers.filter(({ acknowledgedMs }) => acknowledgedMs).length;
  return {
    transfers,
    async goOn() {
      const goal = acknowledged() + 100;
      await eventually(() => acknowledged() >= goal);
    },
    async stop() {
      isRunning = false;
      await Promise.all(clients);
      await Promise.all(running);
    },
  };
}

/** A moment between two votes of one transfer. A restore that simply stopped there would hold half of it. */
function momentWithinCommit(folder) {
  const [segment] = readIndex(folder);
  const firstVotes = new Map();
  for (const { transaction, timeMs } of votesIn(folder, segment, { from: 0, to: segment.logBytes })) {
    const otherMs = firstVotes.get(transaction) ?? timeMs;
    if (otherMs !== timeMs && Math.min(otherMs, timeMs) >= segment.first.timeMs) return Math.min(otherMs, timeMs);
    firstVotes.set(transaction, timeMs);
  }
  assert.fail('some transfer has votes in different milliseconds');
}

/** Returns by how much the state is older than the moment. */
async function checkMoment(folder, atMs, transfers) {
  const copy = await open(':memory:');
  try {
    const { at } = await restoreFile(async () => copy, folder, newJob(), { atMs });
    const balances = Array(ACCOUNTS).fill(100);
    const restored = new Set();
    for (const [id, payer, payee] of await rowsOf(copy, 'SELECT id, payer, payee FROM transfer')) {
      balances[payer]--;
      balances[payee]++;
      restored.add(id);
    }
    // This implies the right total.
    assert.deepEqual((await rowsOf(copy, 'SELECT balance FROM account ORDER BY id')).flat(), balances);
    const dueMs = Math.max(atMs - TOLERANCE_MS, Date.parse(at));
    const isWrong = ({ id, begunMs, acknowledgedMs }) => (restored.has(id) ? begunMs > atMs : acknowledgedMs < dueMs);
    assert.deepEqual(transfers.filter(isWrong), [], `at ${atMs}`);
    return atMs - Date.parse(at);
  } finally {
    await copy.close();
  }
}

for (const [name, options] of Object.entries(LOGS)) {
  test(`with ${name}, ${MOMENTS} random moments through kill -9 and reshards are restored`, async (t) => {
    const { cluster, db, folder, follow, run } = await startCluster(t, { ...options, shards: 4, dataNodes: 2 });
    const load = await startTransfers(db);
    t.after(() => load.stop().catch(() => {}));
    const follower = await follow();
    const fromMs = Date.now();
    for (const event of [
      () => cluster.kill('data1'),
      () => cluster.start('data1').then(() => db.reshard(6)),
      async () => cluster.kill((await db.status()).leader),
      () => db.exec('ALTER TABLE transfer ADD memo').then(() => db.reshard(3)),
    ]) {
      await load.goOn();
      await event();
    }
    await load.goOn();
    await load.stop();
    const toMs = await now();
    follower.child.kill('SIGTERM');
    assert.equal((await follower.ended).status, 0, follower.stderr);
    const { gaps } = JSON.parse(await run('restore', 'backups', '--check', '--json'));
    assert.deepEqual(gaps, [], follower.stderr);

    const moments = Array.from({ length: MOMENTS }, () => fromMs + Math.floor(Math.random() * (toMs - fromMs)));
    const shortfallsMs = [];
    for (const atMs of [...moments, momentWithinCommit(folder), toMs]) {
      shortfallsMs.push(await checkMoment(folder, atMs, load.transfers));
    }
    t.diagnostic(
      `${load.transfers.length} transfers in ${toMs - fromMs} ms; at most ${Math.max(...shortfallsMs)} ms early`,
    );
  });
}

test('the recipe undoes a DELETE, with a backup that was killed and started again', async (t) => {
  const { cluster, db, follow, run } = await startCluster(t, { shards: 2, logNodes: 1, dataNodes: 1 });
  await db.exec('CREATE TABLE orders (id INTEGER PRIMARY KEY, item UNIQUE); PARTITION TABLE orders ON (id)');
  const killed = await follow();
  await db.exec("INSERT INTO orders VALUES (1, 'a'), (2, 'b')");
  killed.child.kill('SIGKILL');
  await killed.ended;
  await db.exec("INSERT INTO orders VALUES (3, 'c')");
  const moment = new Date(await now()).toISOString();
  await db.exec(
    "DELETE FROM orders WHERE id > 1; UPDATE orders SET item = 'later'; INSERT INTO orders VALUES (4, 'd')",
  );
  await follow();

  const page = readFileSync(join(ROOT, 'docs/operations.md'), 'utf8');
  const [, script] = /^## Undoing a DELETE\n.*?^```sh\n(.*?)\n```/ms.exec(page);
  for (const line of script.replace(/--at \S+/, `--at ${moment}`).split('\n')) {
    const [, ...args] = Array.from(line.matchAll(/"(.*?)"|\S+/g), ([word, quoted]) => quoted ?? word);
    await run(...args);
  }
  assert.deepEqual((await rowsOf(db, 'SELECT item FROM orders ORDER BY id')).flat(), ['later', 'b', 'c', 'd']);
  assert.deepEqual(await rowsOf(db, "SELECT name FROM sqlite_schema WHERE type = 'table'"), [['orders']]);

  const late = await sprintdb(['restore', 'backups', '--at', '2999-01-01T00:00Z', '--data', 'new'], {
    cwd: cluster.folder,
  });
  assert.deepEqual([late.status, existsSync(join(cluster.folder, 'new'))], [1, false]);
  assert.match(late.stderr, /lies after the end of the backup/);
});
