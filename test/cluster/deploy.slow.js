// One cluster of real processes goes through a series of deploys. Each test starts where the one before it ended.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { connect, open } from 'sprintdb';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const folder = temporaryFolder();
const MODULE = join(folder, 'procedures.mjs');
let cluster;
let db;
/** A client that makes no call during the first deploy. */
let idle;

function install(n, more = '') {
  writeFileSync(join(folder, 'n.mjs'), `export const n = ${n};`);
  writeFileSync(
    MODULE,
    `import { procedure, sqlFunction } from '${import.meta.resolve('sprintdb')}';
    import { n } from './n.mjs';
    export const stamp = procedure({ key: (id) => id, run: () => n });
    export const stamped = sqlFunction(() => n);
    export const claim = procedure({
      key: (id) => id,
      run: (shard, id) => [n, process.pid, shard.run("INSERT OR IGNORE INTO member VALUES (?, 'ada')", [id]).changes],
    });
    ${more}`,
  );
}

const run = (...args) => sprintdb([...args, '--config', cluster.configPath]);
const stamps = (client = db) =>
  client.callAll([
    ['stamp', 0],
    ['stamp', 1],
  ]);
const restart = (nodes) => Promise.all(nodes.map((node) => cluster.kill(node).then(() => cluster.start(node))));

before(async () => {
  install(0);
  cluster = await startPrivateCluster({ shards: 2, logNodes: 1, dataNodes: 2, procedures: MODULE });
  db = await connect(cluster.configPath);
  await db.exec(`
    CREATE TABLE member (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
    PARTITION TABLE member ON (id);
    INSERT INTO member VALUES (0, 'ada'), (1, 'bob')`);
  idle = await connect(cluster.configPath);
  await idle.call('claim', 3);
});

after(async () => {
  await db?.close();
  await idle?.close();
  await cluster?.stop();
});

test('until the first deploy, a restart changes the procedures', async () => {
  install(1);
  await restart(['data1', 'data2']);
  assert.deepEqual(await stamps(), [1, 1]);
  assert.equal((await db.status()).procedures, undefined);
});

test('a deploy under load mixes no versions, and the status shows it', async () => {
  const { pids } = cluster;
  let floor = 1;
  const watch = async () => {
    for (let wanted = 0; wanted < 2; ) {
      wanted = floor;
      const seen = await db.transaction(async (tx) => [
        await tx.call('stamp', 0),
        (await tx.sql`SELECT stamped() AS n FROM member WHERE id = 1`).rows[0].n,
        await tx.call('stamp', 1),
      ]);
      assert.ok(
        seen.every((n) => n === seen[0] && n >= wanted),
        `${seen} after ${wanted}`,
      );
    }
  };
  install(2, 'export const f = sqlFunction((a) => "old"); export const gone = sqlFunction((a) => 1);');
  const deploying = run('deploy', '--json').finally(() => {
    floor = 2;
  });
  const [{ stdout }] = await Promise.all([deploying, watch()]);
  const { version, ...rest } = JSON.parse(stdout);
  assert.deepEqual(rest, { previous: null, nodes: ['data1', 'data2'], skipped: [] });
  assert.match((await run('status')).stdout, new RegExp(`Version ${version} `));
  assert.deepEqual(cluster.pids, pids);
});

test('a client that connected earlier runs the new code, where it has to run code itself', async () => {
  for (const client of [db, idle]) assert.deepEqual(await client.call('claim', 3), [2, process.pid, 0]);
  assert.deepEqual((await db.sql`SELECT count(*) + stamped() AS n FROM member`).rows, [{ n: 4 }]);
});

test('a module that fails to load changes nothing', async () => {
  const { procedures } = await db.status();
  install(3, "throw new Error('not today');");
  const { status, stderr } = await run('deploy');
  assert.equal(status, 1);
  assert.match(stderr, /Nothing was deployed\. On node data\d: .*not today/);
  assert.deepEqual(await stamps(), [2, 2]);
  assert.equal((await db.status()).procedures, procedures);
});

test('nothing is left of a SQL function that has changed its arguments or gone', async () => {
  install(4, 'export const f = sqlFunction({ varargs: true }, () => "new");');
  await db.deploy();
  assert.deepEqual((await db.sql`SELECT f(1) AS a, f() AS b FROM member WHERE id = 1`).rows, [{ a: 'new', b: 'new' }]);
  await assert.rejects(db.sql`SELECT gone(1) FROM member WHERE id = 1`, { message: /no such function/ });
  await assert.rejects(db.exec('CREATE TABLE checked (a CHECK (gone(a)))'));
});

test('a client with other files runs none of them', async (t) => {
  install(5);
  const other = await connect(cluster.configPath);
  t.after(() => other.close());
  assert.deepEqual(await stamps(other), [4, 4]);
  await assert.rejects(other.call('claim', 3), { code: 'UNSUPPORTED', message: /This client has version \w+ of/ });
  await assert.rejects(other.sql`SELECT count(*) + stamped() FROM member`, { code: 'CONFIG' });
});

test('a node that comes back with other code says so, and gets no shard', async () => {
  await restart(['data2']);
  await eventually(() => /has version \w+ of the procedures, but \w+ is deployed/.test(cluster.output('data2')));
  assert.match((await run('status')).stdout, /failure of log1 or data1\..*data2 .* but \w+ is deployed/s);
  assert.match((await run('up', 'data2')).stdout, /already running .* but \w+ is deployed/);
  await assert.rejects(db.move(0, 'data2'), { message: /lacks the deployed procedures/ });
  assert.deepEqual(await stamps(), [4, 4]);
});

test('if every node has other code, SQL is served and calls are refused, until a deploy', async () => {
  await cluster.kill('data1');
  assert.equal((await db.sql`SELECT * FROM member`).rows.length, 2);
  for (const call of [stamps, () => db.sql`SELECT stamped() FROM member WHERE id = 1`]) {
    await assert.rejects(call, { code: 'UNAVAILABLE', message: /but \w+ is deployed/ });
  }
  await assert.rejects(db.deploy(), { code: 'UNAVAILABLE', message: /cannot be checked on data1/ });
  assert.deepEqual((await db.deploy({ skipDown: true })).skipped, ['data1']);
  assert.deepEqual(await stamps(), [5, 5]);
  await cluster.start('data1');
  await db.move(0, 'data1');
  assert.deepEqual(await stamps(), [5, 5]);
  assert.deepEqual(cluster.deaths, []);
});

test('the shards that a reshard adds run the deployed version, and follow the next deploy', async () => {
  const everywhere = () => db.callAll([0, 1, 2, 3].map((id) => ['stamp', id]));
  await db.reshard(4);
  assert.deepEqual(await everywhere(), [5, 5, 5, 5]);
  install(6);
  await db.deploy();
  assert.deepEqual(await everywhere(), [6, 6, 6, 6]);
});

test('an embedded database refuses a deploy, and says what to do instead', async (t) => {
  const embedded = await open(':memory:', { procedures: MODULE });
  t.after(() => embedded.close());
  await assert.rejects(embedded.deploy(), { code: 'CONFIG', message: /Nothing was deployed.*open it again/ });
});
