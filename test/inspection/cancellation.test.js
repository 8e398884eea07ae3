import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { test } from 'node:test';
import { connect, open } from 'sprintdb';
import { watchForInterrupts } from '#src/sqlite/interrupts.js';
import { add, balances, openBank, signal } from '../support/bank.js';
import { eventually } from '../support/eventually.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const ADD = 'UPDATE account SET balance = balance + 1 WHERE id = ?';
const CANCELLED = { code: 'CANCELLED' };
const DEPOSIT = ['deposit', { id: 1, amount: 1 }];

/** Each of these needs account 1. */
const CALLS = [
  (db, options) => db.query(ADD, [1], options),
  (db, options) => db.query('SELECT * FROM account WHERE id = 1', [], options),
  (db, options) => db.query('UPDATE account SET balance = 0', [], options),
  (db, options) => db.iterate('SELECT * FROM account', [], options).next(),
  (db, options) => db.exec('UPDATE account SET balance = 0 WHERE id = 1', options),
  (db, options) => db.batch([[ADD, [1]]], options),
  (db, options) => db.call(...DEPOSIT, options),
  (db, options) => db.callAll([['deposit', { id: 2, amount: 1 }], DEPOSIT], options),
  (db, options) => db.transaction((tx) => add(tx, 0, 1).then(() => add(tx, 1, 1)), options),
  (db, options) => db.transaction((tx) => add(tx, 0, 1).then(() => tx.query(ADD, [1], { commit: true })), options),
  (db, options) => db.transaction((tx) => add(tx, 0, 1).then(() => tx.call(...DEPOSIT, options).catch(() => {}))),
  (db, options) => db.begin(options).then((tx) => add(tx, 0, 1).then(() => add(tx, 1, 1))),
];

const activity = async (db) => (await db.query('SELECT * FROM sprintdb_activity')).rows;
const waiter = (db) => eventually(async () => (await activity(db)).find(({ state }) => state === 'waiting'));

test('every kind of call that waits for a lock is cancelled by its signal and by db.cancel', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 1, 5);
  for (const call of CALLS) {
    await assert.rejects(call(db, { signal: AbortSignal.abort() }), CANCELLED, String(call));

    const controller = new AbortController();
    const bySignal = call(db, { signal: controller.signal });
    await waiter(db);
    controller.abort('enough');
    await assert.rejects(bySignal, { code: 'CANCELLED', cause: 'enough' }, String(call));
    await eventually(async () => (await activity(db)).length === 1);

    const byId = assert.rejects(call(db, {}), CANCELLED, String(call));
    const { id } = await waiter(db);
    assert.equal(await db.cancel(id), true);
    await byId;
    await eventually(async () => (await activity(db)).length === 1);
  }
  await holder.commit();
  assert.deepEqual(await balances(db), [100, 105, 100, 100]);
  assert.equal(await db.cancel('nobody.1'), false);
  await assert.rejects(db.cancel(7), { code: 'MISUSE' });
  await assert.rejects(db.query('SELECT 1', [], { signal: new AbortController() }), { code: 'MISUSE' });
});

test('a cancelled script says how many of its transactions have committed', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 1, 5);
  const controller = new AbortController();
  const script = [0, 1, 2].map((id) => `BEGIN; UPDATE account SET balance = 0 WHERE id = ${id}; COMMIT;`).join('');
  const running = db.exec(script, { signal: controller.signal });
  await waiter(db);
  controller.abort('enough');
  await assert.rejects(running, { ...CANCELLED, cause: 'enough', message: /has committed only the first 1 of/ });
  await holder.commit();
  assert.deepEqual(await balances(db), [0, 105, 100, 100]);
});

test('a cancelled callback frees its locks and its caller, and does not run again', async (t) => {
  const db = await openBank(t);
  const controller = new AbortController();
  const ways = [() => controller.abort(), async () => db.cancel((await activity(db))[0].id)];
  for (const [index, cancel] of ways.entries()) {
    const locked = signal();
    let runs = 0;
    const hanging = async (tx) => {
      runs++;
      locked.fire(await add(tx, 1, 5));
      await new Promise(() => {});
    };
    const ended = assert.rejects(db.transaction(hanging, index === 0 ? { signal: controller.signal } : {}), CANCELLED);
    await locked.fired;
    await cancel();
    await ended;
    assert.deepEqual([runs, await balances(db)], [1, [100, 100, 100, 100]]);
  }
});

test('a signal that comes after the commit has left changes nothing', async (t) => {
  const db = await openBank(t);
  const controller = new AbortController();
  const late = async (tx) => {
    await tx.query(ADD, [1], { commit: true });
    controller.abort();
    return 'done';
  };
  assert.equal(await db.transaction(late, { signal: controller.signal }), 'done');
  const other = new AbortController();
  const sent = db.query(ADD, [1], { signal: other.signal });
  other.abort();
  assert.equal((await sent).changes, 1);
  assert.deepEqual(await balances(db), [100, 102, 100, 100]);
});

test('one signal cancels more calls than there are sessions, with one listener', async (t) => {
  const db = await openBank(t);
  const holder = await db.begin();
  await add(holder, 1, 5);
  const controller = new AbortController();
  const calls = Array.from({ length: 1100 }, () => db.query(ADD, [1], { signal: controller.signal }));
  await waiter(db);
  assert.equal(getEventListeners(controller.signal, 'abort').length, 1);
  controller.abort();
  assert.deepEqual(
    new Set((await Promise.allSettled(calls)).map(({ reason }) => reason?.code)),
    new Set(['CANCELLED']),
  );
  await holder.commit();
  assert.deepEqual(await balances(db), [100, 105, 100, 100]);
});

test('a statement that is interrupted in the client or in an embedded shard leaves nothing', async (t) => {
  const db = await openBank(t);
  const endless = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n';
  for (const text of [
    `UPDATE account SET balance = (${endless}) WHERE id = 1`,
    `SELECT * FROM account a JOIN account b USING (balance) WHERE a.id + b.id > (${endless} WHERE i > a.id)`,
  ]) {
    const controller = new AbortController();
    let looks = 0;
    const stopWatching = watchForInterrupts(() => {
      if (++looks === 10) controller.abort();
      return controller.signal.aborted;
    });
    await assert.rejects(db.query(text, [], { signal: controller.signal }).finally(stopWatching), CANCELLED);
  }
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

test('a read on a standby is seen, counted and cancelled like any other', async (t) => {
  const db = await openBank(t, { standbys: 1, clientName: 'reports' });
  const holder = await db.begin();
  await add(holder, 1, 5);
  const endless = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n';
  const text = `SELECT (${endless} WHERE i > id) FROM account WHERE id = 1`;
  const controller = new AbortController();
  for (const cancel of [({ id }) => db.cancel(id), () => controller.abort()]) {
    const ended = assert.rejects(
      db.snapshot((view) => view.query(text), { signal: controller.signal }),
      CANCELLED,
    );
    const row = await eventually(async () => (await activity(db)).find(({ state }) => state === 'running'));
    assert.deepEqual([row.client, row.statement], ['reports', text]);
    await cancel(row);
    await ended;
    assert.deepEqual(await balances(db), [100, 100, 100, 100]);
  }
  const { rows } = await db.query('SELECT calls, errors FROM sprintdb_statements WHERE statement = ?', [text]);
  assert.deepEqual(rows, [{ calls: 2, errors: 2 }]);
});

test('the calls that wait for the cluster stop waiting', async (t) => {
  const cluster = new SimulatedCluster();
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect({ timeoutMs: 600_000 });
  await world.until(db.exec('CREATE TABLE t (a)'));
  for (const node of cluster.nodes) world.crash(node);
  const controller = new AbortController();
  const options = { signal: controller.signal };
  const calls = [
    db.status(options),
    db.move(0, 'data2', options),
    db.drain('data1', options),
    db.deploy(options),
    db.snapshot((view) => view.query('SELECT * FROM t'), options),
    db.cancel('x.1', options),
    db.outcome('x:1:1:0', options),
    db.query('SELECT * FROM t', [], options),
    db.query('SELECT * FROM sprintdb_activity', [], options),
  ];
  world.after(500, () => controller.abort());
  const settled = await world.until(Promise.allSettled(calls));
  assert.deepEqual(new Set(settled.map(({ reason }) => reason?.code)), new Set(['CANCELLED']));

  await assert.rejects(open(':memory:', options), CANCELLED);
  await assert.rejects(connect({}, options), CANCELLED);
});

test('the waiting write of a client that has died never runs', async (t) => {
  const cluster = new SimulatedCluster();
  t.after(() => cluster.close());
  const { world } = cluster;
  const [db, doomed] = [cluster.connect(), cluster.connect()];
  await world.until(db.exec('CREATE TABLE t (a); INSERT INTO t VALUES (0)'));
  const holder = await db.begin();
  await world.until(holder.query('UPDATE t SET a = 1'));
  doomed.query('UPDATE t SET a = 2');
  const count = async (wanted) => {
    while ((await activity(db)).length !== wanted);
  };
  await world.until(count(2));
  world.crash(cluster.nameOf(doomed));
  await world.until(count(1));
  await world.until(holder.commit());
  assert.deepEqual((await world.until(db.query('SELECT a FROM t'))).rows, [{ a: 1 }]);
});
