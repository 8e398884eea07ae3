// Real processes, since only there does a statement keep its node from reading its sockets. Every runaway here has a
// deadline far beyond the test's patience, so only a cancellation can end it.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';

const JOIN = "SELECT count(*) FROM big a, big b, big c, big d WHERE a.n + b.n + c.n + d.n <> length('secret')";
const NAME = 'a "b"\n<i>';
const CANCELLED = { code: 'CANCELLED' };

test('a runaway statement can be seen and stopped', async (t) => {
  const cluster = await startPrivateCluster({
    shards: 2,
    logNodes: 1,
    dataNodes: 1,
    procedures: fileURLToPath(new URL('runaway-procedures.js', import.meta.url)),
    settings: { slowStatementMs: 30 },
  });
  const db = await connect(cluster.configPath, { clientName: NAME, timeoutMs: 600_000 });
  t.after(() => Promise.all([db.close(), cluster.stop()]));
  await db.exec(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance); PARTITION TABLE account ON (id);
    INSERT INTO account VALUES (0, 100), (1, 100);
    CREATE TABLE big (n); REPLICATE TABLE big;
    WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < 1000) INSERT INTO big SELECT i FROM r`);
  const running = (reader, statement) =>
    eventually(async () => {
      const text = "SELECT * FROM sprintdb_activity WHERE state = 'running' AND statement = ?";
      return (await reader.query(text, [statement])).rows[0];
    });
  const isUntouched = async () => {
    const { rows } = await db.query('SELECT sum(balance) AS n FROM account', [], { timeoutMs: 30_000 });
    assert.deepEqual(rows, [{ n: 200 }]);
  };

  await t.test('by a client that connects only afterwards', async () => {
    const ended = assert.rejects(db.query(`${JOIN} AND a.n <> ?`, ['parameter']), CANCELLED);
    const { id } = await running(db, `${JOIN} AND a.n <> ?`);
    const operator = await connect(cluster.configPath);
    t.after(() => operator.close());
    assert.equal((await running(operator, `${JOIN} AND a.n <> ?`)).client, NAME);
    assert.equal(await operator.cancel(id), true);
    await ended;
    await isUntouched();

    const isOurs = (line) => line.includes(id) && JSON.parse(line);
    const line = await eventually(() => cluster.output('data1').split('\n').slice(0, -1).map(isOurs).find(Boolean));
    const logged = `${JOIN.replace("'secret'", '?')} AND a.n <> ?`;
    assert.deepEqual(
      [line.msg, line.statement, line.client, line.error],
      ['a slow statement', logged, NAME, 'CANCELLED'],
    );
    assert.doesNotMatch(cluster.output('data1'), /secret|parameter/);
  });

  const write = `UPDATE account SET balance = (${JOIN})`;
  for (const [statement, call] of [
    [`${write} WHERE id = 1`, (options) => db.query(`${write} WHERE id = 1`, [], options)],
    [write, (options) => db.query(write, [], options)],
    ['CALL stubborn', (options) => db.call('stubborn', JOIN, options)],
    ['CALL endless', (options) => db.callAll([['endless']], options)],
  ]) {
    await t.test(`by its signal: ${statement.slice(0, 22)}…${statement.slice(-6)}`, async () => {
      const controller = new AbortController();
      const ended = assert.rejects(call({ signal: controller.signal }), CANCELLED);
      await running(db, statement);
      controller.abort();
      await ended;
      await isUntouched();
    });
  }

  await t.test('by the death of its client, with the others that it has sent', async () => {
    const program = `
      const db = await (await import('sprintdb')).connect(process.argv[1], { timeoutMs: 600_000 });
      await db.query('SELECT 1');
      await Promise.all([1, 2, 3].map(() => db.query(process.argv[2])));`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', program, cluster.configPath, JOIN]);
    t.after(() => child.kill('SIGKILL'));
    await running(db, JOIN);
    child.kill('SIGKILL');
    await isUntouched();
  });
  assert.deepEqual(cluster.deaths, []);
});
