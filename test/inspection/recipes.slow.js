// Runs the recipes of the operations page as they are written, against real processes that have each one's trouble.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { ROOT } from '../support/examples.js';

const ADD = 'UPDATE account SET balance = balance + 1 WHERE id = ?';
const CANCELLED = { code: 'CANCELLED' };

let cluster;
let billing;
let web;

/** Returns a function for each command under the heading. It runs the command, with `id` in place of the word ID. */
function recipe(heading) {
  const page = readFileSync(join(ROOT, 'docs/operations.md'), 'utf8');
  const [section] = page.split(`\n### ${heading}\n`)[1].split('\n#');
  return Array.from(section.matchAll(/^sprintdb ((?:"[^"]*"|[^"\n])*)$/gm), ([, line]) => async (id) => {
    const words = Array.from(line.matchAll(/"([^"]*)"|\S+/g), ([word, quoted]) => quoted ?? word.replace('ID', id));
    return JSON.parse((await sprintdb([...words, '--json'], { cwd: cluster.folder })).stdout);
  });
}

const inState = (state, count) =>
  eventually(
    async () => (await web.sql`SELECT id FROM sprintdb_activity WHERE state = ${state}`).rows.length === count,
  );

before(async () => {
  cluster = await startPrivateCluster({ shards: 2, logNodes: 1, dataNodes: 2 });
  const named = (clientName) => connect(cluster.configPath, { clientName, timeoutMs: 600_000 });
  [billing, web] = await Promise.all([named('billing'), named('web')]);
  await web.exec(`CREATE TABLE account (id INTEGER PRIMARY KEY, balance); PARTITION TABLE account ON (id);
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 1000) INSERT INTO account SELECT i, 100 FROM n`);
});

after(() => Promise.all([billing?.close(), web?.close(), cluster.stop()]));

test('find the slow query', async () => {
  const [running, cancel, costliest, explain] = recipe('Find the slow query');
  const text = `SELECT count(*) FROM account a
    WHERE (WITH RECURSIVE n (i) AS (SELECT a.id UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n)`;
  const ended = assert.rejects(billing.query(text), CANCELLED);
  await inState('running', 1);
  const [found] = await running();
  assert.deepEqual([found.client, found.statement], ['billing', text]);
  assert.deepEqual(await cancel(found.id), { cancelled: found.id });
  await ended;
  assert.equal((await costliest())[0].statement, text);
  assert.deepEqual(
    (await explain()).map(({ step }) => step),
    ['push down', 'finish', 'total'],
  );
});

test('find and end the blocker', async () => {
  const [blockers, cancel] = recipe('Find and end the blocker');
  const [forgotten, bystander] = [await billing.begin(), await web.begin()];
  await forgotten.query(ADD, [1]);
  await bystander.query(ADD, [2]);
  const waiters = [web.query(ADD, [1]), web.transaction((tx) => tx.query(ADD, [1]))];
  await inState('waiting', 2);
  const [found, ...others] = await blockers();
  assert.deepEqual([found.client, found.state, found.statement, others], ['billing', 'idle', ADD, []]);
  await cancel(found.id);
  await Promise.all([...waiters, bystander.commit(), assert.rejects(forgotten.commit(), CANCELLED)]);
  assert.deepEqual((await web.query('SELECT balance FROM account WHERE id = 1')).rows, [{ balance: 102 }]);
  assert.match((await cancel('nobody.1')).error.message, /^Nothing was cancelled/);
});

test('find the hot key', async () => {
  const [hottest] = recipe('Find the hot key');
  const pay = (_, id) => web.transaction((tx) => tx.query(ADD, [100 + id]).then(() => tx.query(ADD, [7])));
  await Promise.all(Array.from({ length: 40 }, pay));
  const [{ table_name, key, shard }] = await hottest();
  assert.deepEqual([table_name, key, shard], ['account', 7, await web.locate('account', 7)]);
});
