// A standby runs its reads on a thread of their own, which a runaway would keep from all later snapshots.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { test } from 'node:test';
import { connect } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';

const JOIN = 'SELECT count(*) FROM big a, big b, big c, big d WHERE a.n + b.n + c.n + d.n < 0';
const PROGRAM = `
  const db = await (await import('sprintdb')).connect(process.argv[1], { timeoutMs: 600_000 });
  await db.snapshot((view) => view.query(process.argv[2]));`;

test("a runaway on a standby ends with db.cancel, and with its client's death", async (t) => {
  const cluster = await startPrivateCluster({ shards: 1, standbys: 1, logNodes: 1, dataNodes: 2 });
  const db = await connect(cluster.configPath);
  t.after(() => Promise.all([db.close(), cluster.stop()]));
  await db.exec(`CREATE TABLE big AS
    WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r LIMIT 1000) SELECT n FROM r`);
  const readsOnStandbys = async () =>
    Object.values(await cluster.usage()).reduce(
      (sum, { meter }) => sum + (meter.counters.snapshot_reads?.[''] ?? 0),
      0,
    );
  const untilAStandbyReads = async () => {
    const before = await readsOnStandbys();
    await eventually(async () => {
      await db.snapshot((view) => view.query('SELECT max(n) FROM big'));
      return (await readsOnStandbys()) > before;
    });
  };

  await untilAStandbyReads();
  for (const stop of [(id) => db.cancel(id), (_, child) => child.kill('SIGKILL')]) {
    const child = spawn(process.execPath, ['--input-type=module', '-e', PROGRAM, cluster.configPath, JOIN]);
    t.after(() => child.kill('SIGKILL'));
    const running = () => db.sql`SELECT id FROM sprintdb_activity WHERE statement = ${JOIN} AND state = 'running'`;
    const { id } = await eventually(async () => (await running()).rows[0]);
    assert.equal((await db.query('UPDATE big SET n = n WHERE rowid = 1')).changes, 1);
    assert.equal(await stop(id, child), true);
    await untilAStandbyReads();
  }
});
