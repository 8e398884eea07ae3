// Under overload a request waits its turn, or ends with a code that says that it has not committed.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { StepRunner } from '#src/resource-manager/step-runner.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const MEGABYTE = 2 ** 20;
const BLOB = Buffer.alloc(8 * MEGABYTE);
/** Its parameter is large, and what it logs is not. */
const BUMP = 'UPDATE t SET n = n + (length(?) > 0)';
const LARGE_READ = `SELECT n, zeroblob(${8 * MEGABYTE}) AS body FROM t`;

const times = (count, request) => Array.from({ length: count }, (_, index) => request(index));
const endOf = (request) =>
  request.then(
    () => 'ok',
    ({ code }) => code,
  );

async function start(t, options) {
  const cluster = new SimulatedCluster({ shards: 1, validate: false, ...options });
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect();
  await world.until(db.exec('CREATE TABLE t (n); INSERT INTO t VALUES (0)'));
  const count = async (client = db) => (await world.until(client.query('SELECT n FROM t'))).rows[0].n;
  await count();
  const lock = async () => {
    const holder = await db.begin();
    await world.until(holder.query('UPDATE t SET n = n'));
    return holder;
  };
  const stallLog = () => world.network.hold({ from: cluster.hostOf(0), service: 'coordinator' });
  return { cluster, world, db, count, lock, stallLog };
}

test('large reads run a few at a time, also when a lock lets all of them go at once', async (t) => {
  const { world, db, lock, stallLog } = await start(t);
  const holder = await lock();
  const reads = times(10, () => endOf(db.query(LARGE_READ)));
  await world.run(20);
  const runs = t.mock.method(StepRunner.prototype, 'run');
  const log = stallLog();
  const rolledBack = holder.rollback();
  await world.run(200);
  assert.equal(runs.mock.callCount(), 4);
  log.release();
  await world.until(rolledBack);
  assert.deepEqual(await world.until(Promise.all(reads)), Array(10).fill('ok'));
});

test('the undo records of transactions behind a released vote count as output', async (t) => {
  const { world, db } = await start(t, { shards: 32 });
  await world.until(db.exec('CREATE TABLE doc (key, id, body, PRIMARY KEY (key, id)); PARTITION TABLE doc ON (key)'));
  const insert = 'INSERT INTO doc VALUES (?, ?, zeroblob(?))';
  await world.until(Promise.all(times(4, (id) => db.query(insert, [1, id, 600_000]))));
  assert.notEqual(await world.until(db.locate('doc', 1)), 0);
  const votes = world.network.hold(({ message }) => message.body?.type === 'commit');
  const released = db.transaction(async (tx) => {
    await tx.query(BUMP, [1]);
    await tx.query(insert, [1, 9, 0], { commit: true });
  });
  await world.until(() => votes.held.length > 0);
  const runs = t.mock.method(StepRunner.prototype, 'run');
  const deletes = times(4, (id) => db.query('DELETE FROM doc WHERE key = 1 AND id = ?', [id]));
  await world.run(50);
  assert.equal(runs.mock.callCount(), 2);
  votes.release();
  await world.until(Promise.all([released, ...deletes]));
  assert.deepEqual((await world.until(db.query('SELECT id FROM doc WHERE key = 1'))).rows, [{ id: 9 }]);
});

test('nothing runs for a client that is not taking its answers, while others are served', async (t) => {
  const { cluster, world, db, count } = await start(t);
  let unsentBytes = 100 * MEGABYTE;
  world.process(cluster.hostOf(0)).runtime.network.unsentBytes = (to) => (to === cluster.nameOf(db) ? unsentBytes : 0);
  await world.until(db.query(LARGE_READ));
  await world.run(10);
  await assert.rejects(world.until(db.query(BUMP, [1], { timeoutMs: 200 })), { code: 'TIMEOUT', message: /behind/ });
  const patient = db.query(BUMP, [1]);
  assert.equal(await count(cluster.connect()), 0);
  unsentBytes = 0;
  await world.until(patient);
  assert.equal(await count(), 1);
});

test('large writes wait in the application up to a bound, and the holder of their lock still gets through', async (t) => {
  const { world, db, count, lock } = await start(t);
  const holder = await lock();
  let sent = 0;
  world.network.tap(({ message }) => message.body?.type === 'run' && sent++);
  const writes = times(38, () => endOf(db.query(BUMP, [BLOB])));
  await world.run(20);
  assert.equal(sent, 4);
  assert.deepEqual(await world.until(Promise.all(writes.slice(36))), ['LIMIT', 'LIMIT']);
  await world.until(holder.query(BUMP, [BLOB]).then(() => holder.commit()));
  assert.deepEqual(await world.until(Promise.all(writes.slice(0, 36))), Array(36).fill('ok'));
  assert.equal(await count(), 37);
});

test("a transaction's queue is bounded in bytes, and it does not commit past a statement that was refused", async (t) => {
  const { world, db, count } = await start(t);
  const flood = (tx) => {
    const ends = times(65, () => endOf(tx.query(BUMP, [BLOB])));
    return ends[0].then(() => tx.query(BUMP, [1], { commit: true }));
  };
  await assert.rejects(world.until(db.transaction(flood)), { code: 'LIMIT', message: /waiting their turn/ });
  assert.equal(await count(), 0);
});

test('a shard refuses large requests past its bound, and takes them again once it has room', async (t) => {
  const { cluster, world, count, lock } = await start(t, { shards: 8 });
  const clients = times(3, () => cluster.connect());
  for (const client of clients) await count(client);
  const holder = await lock();
  const writes = clients.flatMap((client) => times(3, () => endOf(client.query(BUMP, [BLOB]))));
  await world.run(20);
  await world.until(holder.rollback());
  assert.deepEqual((await world.until(Promise.all(writes))).sort(), ['LIMIT', ...Array(8).fill('ok')]);
  await world.until(clients[0].query(BUMP, [BLOB]));
  assert.equal(await count(), 9);
});

test('a write that a slow log decides long after its deadline has a known outcome', async (t) => {
  const { world, db } = await start(t, { maxProposalBytes: 2 ** 15 });
  for (const node of ['log1', 'log2', 'log3']) world.disk(node).syncMs = [600, 600];
  const startMs = world.nowMs;
  await world.until(db.query('UPDATE t SET n = zeroblob(?)', [4 * MEGABYTE], { timeoutMs: 50 }));
  assert.ok(world.nowMs - startMs > 3000, 'the log took longer than an outcome is otherwise sought');
});

for (const [late, isLate] of [
  ['request', ({ message }) => message.body?.type === 'run'],
  ['refusal', ({ message }) => ['answer', 'idle'].includes(message.type)],
]) {
  test(`a write that never started is known not to have committed, though the log stalls and its ${late} is late`, async (t) => {
    const { world, db, count, stallLog } = await start(t);
    const log = stallLog();
    const voted = db.query(BUMP, [1]);
    await world.run(1500);
    const delayed = world.network.hold(isLate);
    const unstarted = endOf(db.query(BUMP, [1], { timeoutMs: 100 }));
    const asked = world.network.hold(({ message }) => message.body?.type === 'end');
    await world.until(() => asked.held.length > 0);
    delayed.release();
    await world.run(5);
    asked.release();
    assert.equal(await world.until(unstarted), 'UNAVAILABLE');
    log.release();
    await world.until(voted);
    assert.equal(await count(), 1);
  });
}

test('closing does not wait out the deadline of calls to a dead cluster, and tells their outcomes truly', async (t) => {
  const { cluster, world, db, stallLog } = await start(t);
  stallLog();
  const sent = endOf(db.query(BUMP, [1]));
  await world.run(20);
  for (const node of cluster.nodes) world.crash(node);
  await world.run(20);
  const unsent = [db.query(BUMP, [1]), db.transaction((tx) => tx.query(BUMP, [1]))].map(endOf);
  const startMs = world.nowMs;
  await world.until(db.close());
  assert.ok(world.nowMs - startMs < 4000);
  assert.deepEqual(await Promise.all([sent, ...unsent]), ['OUTCOME_UNKNOWN', 'UNAVAILABLE', 'UNAVAILABLE']);
});

test('closing waits for a call that a live cluster keeps waiting', async (t) => {
  const { cluster, world, lock } = await start(t);
  const holder = await lock();
  const other = cluster.connect();
  const write = endOf(other.query(BUMP, [1]));
  const closed = other.close();
  await world.run(6000);
  await world.until(Promise.all([holder.commit(), closed]));
  assert.equal(await write, 'ok');
});

/** Adds a table `p` with a row on a shard other than that of `t`. */
async function addRowElsewhere({ world, db }) {
  await world.until(db.exec('CREATE TABLE p (key PRIMARY KEY, n); PARTITION TABLE p ON (key)'));
  await world.until(db.query('INSERT INTO p VALUES (1, 0)'));
  assert.notEqual(await world.until(db.locate('p', 1)), 0);
  return 'UPDATE p SET n = n + (length(?) > 0) WHERE key = 1';
}

test('large requests that wait on one shard do not stall those to another', async (t) => {
  const scene = await start(t, { shards: 32 });
  const { world, db, lock } = scene;
  const bumpElsewhere = await addRowElsewhere(scene);
  await lock();
  times(5, () => endOf(db.query(BUMP, [BLOB])));
  assert.equal(await world.until(endOf(db.query(bumpElsewhere, [BLOB], { timeoutMs: 500 }))), 'ok');
});

test('a wound ends a transaction whose last round trip still waits to be sent', async (t) => {
  const scene = await start(t, { shards: 32 });
  const { world, db, lock } = scene;
  const bumpElsewhere = await addRowElsewhere(scene);
  const holder = await lock();
  times(4, () => endOf(db.query(BUMP, [BLOB])));
  await world.run(5);
  const body = async (tx) => {
    await tx.query(bumpElsewhere, [1]);
    await tx.query(BUMP, [BLOB], { commit: true });
  };
  const wounded = endOf(db.transaction(body, { retries: 0, timeoutMs: 1000 }));
  await world.run(20);
  await world.until(holder.query(bumpElsewhere, [1]));
  assert.equal(await world.until(wounded), 'CONFLICT');
});

test('the results of round trips that wait for a lock are bounded', async (t) => {
  const { world, db, count, lock } = await start(t, { shards: 8 });
  await world.until(db.exec('CREATE TABLE other (n); INSERT INTO other VALUES (0)'));
  const holder = await lock();
  const body = (tx) => Promise.all([tx.query(LARGE_READ.replace('FROM t', 'FROM other')), tx.query(BUMP, [1])]);
  const ends = times(6, () => endOf(db.transaction(body)));
  await world.run(50);
  await world.until(holder.rollback());
  assert.deepEqual((await world.until(Promise.all(ends))).sort(), ['LIMIT', 'LIMIT', 'ok', 'ok', 'ok', 'ok']);
  assert.equal(await count(), 4);
});

test('iterate reads a replicated table while shard 0 is out of reach', async (t) => {
  const scene = await start(t, { shards: 32 });
  const { cluster, world, db } = scene;
  const bumpElsewhere = await addRowElsewhere(scene);
  await world.until(db.exec('CREATE TABLE r (n PRIMARY KEY); REPLICATE TABLE r; INSERT INTO r VALUES (7)'));
  world.network.hold({ service: 'shard-0' });
  world.crash(cluster.hostOf(0));
  await world.run(100);
  await world.until(db.query(bumpElsewhere, [1]));
  const read = async () => {
    for await (const row of db.iterate('SELECT n FROM r')) return row;
  };
  assert.deepEqual((await world.until(db.query('SELECT n FROM r'))).rows, [{ n: 7 }]);
  assert.deepEqual(await world.until(read()), { n: 7 });
});

test('a request that follows its shard is flagged as an orphan, though its clock runs ahead', async (t) => {
  const { cluster, world, count, stallLog } = await start(t);
  const client = cluster.connect({ skewMs: 60_000 });
  await count(client);
  const flags = [];
  world.network.tap(({ message }) => message.body?.type === 'run' && flags.push(message.orphan));
  const log = stallLog();
  const write = client.query(BUMP, [1]);
  await world.run(20);
  world.crash(cluster.hostOf(0));
  log.release();
  await world.until(write);
  await world.run(5);
  await count(client);
  assert.deepEqual(flags, [false, true, false]);
});
