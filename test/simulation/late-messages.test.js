// What a client is told, and what a node keeps, when one message of a call is lost or comes after the call has ended.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedCluster } from '../support/simulated-cluster.js';

async function start(t, options) {
  const cluster = new SimulatedCluster({ seed: 1, ...options });
  t.after(() => cluster.close());
  const db = cluster.connect();
  await cluster.world.until(
    db.exec(`CREATE TABLE member (id INTEGER PRIMARY KEY, name TEXT UNIQUE); PARTITION TABLE member ON (id);
      INSERT INTO member VALUES (1, 'ada')`),
  );
  return { db, world: cluster.world };
}

test('a statement that has failed is never in doubt, unless OR FAIL keeps some of its rows', async (t) => {
  const { db, world } = await start(t);
  const lost = world.network.hold(({ message }) => message.answer?.type === 'committed');
  const failureOf = (sql) => world.until(db.query(sql, [], { timeoutMs: 500 }).catch((error) => error));
  assert.equal((await failureOf("INSERT INTO member VALUES (2, 'ada')")).code, 'SQLITE_CONSTRAINT_UNIQUE');
  const doubt = await failureOf("INSERT OR FAIL INTO member VALUES (2, 'bob'), (3, 'ada')");
  assert.deepEqual([doubt.code, doubt.cause.code], ['OUTCOME_UNKNOWN', 'SQLITE_CONSTRAINT_UNIQUE']);
  lost.discard();
  assert.equal(await world.until(db.outcome(doubt.transactionId)), 'committed');
});

test('a request to open a snapshot that arrives after its end holds no standby', async (t) => {
  const { db, world } = await start(t, { standbys: 1 });
  await world.until(world.sleep(2000));
  const late = world.network.hold(({ message }) => message.question?.type === 'open' && late.held.length === 0);
  await world.until(db.snapshot((view) => view.query('SELECT * FROM member')));
  await world.until(world.sleep(100));
  const answers = [];
  world.network.tap(({ service, message }) => service === 'standby-reply' && answers.push(message.answer.type));
  late.release();
  await world.until(world.sleep(100));
  assert.deepEqual(answers, ['ended']);
});
