import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CoordinatedIncarnation } from '#src/log-service/coordinated/coordinated-incarnation.js';
import { ALLOWANCES } from '#src/log-service/throttle.js';
import { SimulatedCluster } from '../support/simulated-cluster.js';

const INSERT = 'INSERT INTO t VALUES (?, randomblob(?))';

/** A shard whose node may write 100 bytes in a millisecond, and has just written `debtBytes`. */
async function startInDebt(t, debtBytes) {
  const cluster = new SimulatedCluster({ shards: 1, validate: false });
  t.after(() => cluster.close());
  const { world } = cluster;
  const db = cluster.connect();
  await world.until(db.exec('CREATE TABLE t (n, noise)'));
  await world.until(db.query(INSERT, [-2, 1]));
  const host = cluster.hostOf(0);
  world.process(host).runtime.network.send(host, ALLOWANCES, { bytesPerSecond: 100_000 });
  await world.run(5);
  await world.until(db.query(INSERT, [-1, debtBytes]));
  return { world, db };
}

test('throttled writes start in their order of arrival', async (t) => {
  const { world, db } = await startInDebt(t, 7000);
  const order = Array.from({ length: 40 }, (_, n) => n);
  const writes = [];
  for (const n of order) {
    writes.push(db.query(INSERT, [n, 1000]));
    await world.run(5);
  }
  await world.until(Promise.all(writes));
  const { rows } = await world.until(db.query('SELECT n FROM t WHERE n >= 0 ORDER BY rowid'));
  assert.deepEqual(
    rows.map(({ n }) => n),
    order,
  );
});

test('a read that was held passes a throttled write, whose timeout names the cause', async (t) => {
  const { world, db } = await startInDebt(t, 250_000);
  const ends = [];
  const write = db.query(INSERT, [0, 1], { timeoutMs: 1000 }).finally(() => ends.push('write'));
  const refused = assert.rejects(write, { code: 'UNAVAILABLE', message: /writes are slowed until a checkpoint/ });
  await world.run(20);
  const trouble = t.mock.getter(CoordinatedIncarnation.prototype, 'trouble', () => 'no leader');
  const read = db.query('SELECT count(*) FROM t').then(() => ends.push('read'));
  await world.run(20);
  assert.deepEqual(ends, []);
  trouble.mock.restore();
  await world.run(200);
  assert.deepEqual(ends, ['read']);
  await world.until(Promise.all([read, refused]));
});
