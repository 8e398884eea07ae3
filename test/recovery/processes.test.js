// Failures of real processes. Each takes most of a second of CPU to start, so the scenarios of one
// termination share a cluster and a ledger, and each leaves every node running.

import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'sprintdb';
import { nodeOf } from '#src/cluster/config/config.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { Ledger } from './ledger.js';

const procedures = new URL('./slow-procedures.js', import.meta.url).href;
const wrap = { module: new URL('./filling-disk.js', import.meta.url).href };

for (const termination of TERMINATIONS) {
  describe(`real processes, ${termination}`, () => {
    let cluster;
    let db;
    let ledger;
    let isBursting = false;

    const hostOf = (shard) => eventually(async () => (await db.status()).shards[shard].node);
    const startAll = async () => {
      await Promise.all(cluster.nodes.map((node) => cluster.start(node)));
      await cluster.ready();
    };

    /**
     * Pays without resting until so many more payments are acknowledged, so that a fault which follows meets some in
     * flight. At other times the clients rest, and leave the CPU to the nodes that are starting.
     */
    async function burst(payments) {
      isBursting = true;
      await eventually(ledger.grows(payments));
      isBursting = false;
    }

    async function underLoad(scenario) {
      ledger.start(db, { clients: 3, rest: () => sleep(isBursting ? 0 : 200), timeoutMs: 120_000 });
      try {
        await burst(20);
        await scenario();
        await burst(20);
      } finally {
        await ledger.stop();
      }
      await ledger.check(db);
      assert.deepEqual(cluster.deaths, []);
    }

    before(async () => {
      const settings = { checkpointBytes: 32_768 };
      cluster = await startPrivateCluster({ termination, shards: 2, dataNodes: 2, procedures, settings, wrap });
      db = await connect(cluster.configPath, { timeoutMs: 120_000 });
      ledger = await Ledger.create(db);
    });

    after(async () => {
      await db?.close();
      await cluster?.stop();
    });

    test('kill -9 of every node at once loses nothing, and repeats nothing', () =>
      underLoad(async () => {
        await Promise.all(cluster.nodes.map((node) => cluster.kill(node)));
        await startAll();
      }));

    test('each node in turn is killed, and its folder deleted', () =>
      underLoad(async () => {
        for (const node of cluster.nodes) {
          await burst(5);
          await cluster.wipe(node);
          await burst(10);
          await startAll();
        }
      }));

    test('commits go on when a full disk stops one acceptor, and none is acknowledged with two down', async () => {
      const full = join(nodeOf(cluster.config, 'log1').folder, 'full');
      writeFileSync(full, '');
      assert.ok(await ledger.pay(db));
      assert.match(await eventually(() => cluster.deaths[0]), /^log1 died .*The disk is full: free some space/);
      rmSync(full);
      assert.ok(await ledger.pay(db));
      await cluster.kill('log2');
      const attempts = await Promise.all([1, 2].map(() => ledger.pay(db, { timeoutMs: 500 })));
      assert.deepEqual(attempts, [undefined, undefined]);
      await startAll();
      await ledger.check(db, { mayFail: true });
      for (const { payment, error } of ledger.failures.splice(0)) {
        if (error.code !== 'OUTCOME_UNKNOWN') continue;
        const outcome = await db.outcome(error.transactionId);
        const { rows } = await db.query('SELECT * FROM entry WHERE payment = ?', [payment]);
        assert.equal(outcome, rows.length > 0 ? 'committed' : 'aborted');
      }
    });

    test('a node that is stopped, replaced and resumed shows its clients no old row', async (t) => {
      const reader = await connect(cluster.configPath, { timeoutMs: 120_000 });
      t.after(() => reader.close());
      await db.exec("CREATE TABLE note (text TEXT); INSERT INTO note VALUES ('old')");
      await reader.query('SELECT * FROM note');
      const old = await hostOf(0);
      cluster.pause(old);
      await db.query("UPDATE note SET text = 'new'");
      const reads = Array.from({ length: 5 }, () => reader.query('SELECT * FROM note'));
      cluster.resume(old);
      for (const { rows } of await Promise.all(reads)) assert.deepEqual(rows, [{ text: 'new' }]);
      await eventually(async () => (await db.status()).nodes.every(({ up }) => up));
      await eventually(async () => (await hostOf(0)) !== old);
    });

    // The heartbeat thread knows nothing of the termination, and this takes seven seconds.
    if (termination !== 'coordinated') return;

    test('a node whose thread is blocked for longer than any silence is allowed keeps its shards', async () => {
      await hostOf(0);
      const { incarnation } = (await db.status()).shards[0];
      await db.call('block', { durationMs: 7000 });
      assert.equal((await db.status()).shards[0].incarnation, incarnation);
    });
  });
}
