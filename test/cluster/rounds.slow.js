// Takes one cluster of real processes, with its data, through every mode of rounds.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { HealthChecker } from '#src/tools/monitor/health.js';
import { eventually } from '../support/eventually.js';

const ROLES = ['acceptor', 'coordinator', 'data'];
const WRITERS = 4;

/** Fast rounds need all of three acceptors. */
async function expectFallbackWithout(node, cluster, db) {
  await cluster.kill(node);
  await eventually(async () => /acceptor/.test((await db.status()).fallback));
  const checker = new HealthChecker(cluster.config);
  const warns = async () =>
    /fallen back from fast to classic rounds: .*acceptor/.test((await checker.check(5000)).health.warnings);
  await eventually(warns).finally(() => checker.close());
}

test('a cluster changes its mode by a restart, even after a crash under load, and a client follows it', async (t) => {
  const cluster = await startPrivateCluster({
    shards: 2,
    roles: { a: ROLES, b: ROLES, c: ROLES },
    sites: { a: 'east', b: 'west', c: 'west' },
  });
  t.after(() => cluster.stop());
  const db = await connect(cluster.configPath, { timeoutMs: 120_000 });
  t.after(() => db.close());
  await db.exec('CREATE TABLE item (id INTEGER PRIMARY KEY); PARTITION TABLE item ON (id)');

  let [lastId, acknowledged, isOver] = [0, 0, false];
  const write = async () => {
    while (!isOver) {
      const id = ++lastId;
      await db.query('INSERT INTO item VALUES (?), (?)', [id, -id]);
      acknowledged++;
    }
  };
  const changeModes = async () => {
    for (const rounds of [...ROUNDS_MODES.slice(1), 'classic']) {
      await Promise.all(cluster.nodes.map((node) => cluster.kill(node)));
      cluster.setRounds(rounds);
      await Promise.all(cluster.nodes.map((node) => cluster.start(node)));
      await cluster.ready();
      const before = acknowledged;
      await eventually(() => acknowledged > before + 10 * WRITERS);
      assert.equal((await db.status()).rounds, rounds);
      if (rounds === 'fast') await expectFallbackWithout('c', cluster, db);
    }
  };
  const changing = changeModes().finally(() => {
    isOver = true;
  });
  await Promise.all([changing, ...Array.from({ length: WRITERS }, write)]);

  const { rows } = await db.query('SELECT count(*) AS stored, sum(id) AS sum FROM item');
  assert.deepEqual({ ...rows[0] }, { stored: 2 * acknowledged, sum: 0 });
  assert.deepEqual(cluster.deaths, []);
});
