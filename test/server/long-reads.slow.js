import assert from 'node:assert/strict';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { openWs } from '@libsql/hrana-client';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { eventually } from '../support/eventually.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { BANK, metric, startServer } from './support.js';

/** `hold(path)` creates a file, and blocks its thread until the test has removed the file. */
function writeProcedures() {
  const path = join(temporaryFolder(), 'procedures.mjs');
  const text = `
    import { existsSync, writeFileSync } from 'node:fs';
    import { sqlFunction } from ${JSON.stringify(import.meta.resolve('sprintdb'))};
    export const hold = sqlFunction((path, value) => {
      if (!existsSync(path + '.begun')) for (const ending of ['', '.begun']) writeFileSync(path + ending, '');
      while (existsSync(path)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
      return value;
    });`;
  writeFileSync(path, text);
  return path;
}

const RECURSION = 'WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3) SELECT sum(hold(?, i)) FROM n';
const IN_THE_SERVER = 'SELECT hold(?, count(*)) FROM account a, account b WHERE a.owner < b.owner';

/** A point read would never be answered if it waited for the query. */
async function checkPointReadsGoOn(t, server, queries) {
  const client = createClient({ url: server.socketUrl });
  t.after(() => client.close());
  await client.executeMultiple(BANK);
  for (const [sql, inBatch] of queries) {
    const path = join(temporaryFolder(), 'held');
    const statement = { sql, args: [path] };
    const long = inBatch
      ? client.batch([statement, 'SELECT 1'], 'read').then(([first]) => first)
      : client.execute(statement);
    await Promise.race([eventually(() => existsSync(`${path}.begun`)), long]);
    for (const id of [1, 2, 3])
      assert.equal((await client.execute('SELECT balance FROM account WHERE id = ?', [id])).rows[0][0], 100, sql);
    rmSync(path);
    assert.equal((await long).rows[0][0], 6, sql);
  }
  assert.equal(await metric(server.url, 'long_reads_total'), queries.length);
}

test('with an embedded database, point reads do not wait for a long query', { timeout: 120_000 }, async (t) => {
  const server = await startServer(t, [
    '--data',
    temporaryFolder(),
    '--shards',
    '3',
    '--procedures',
    writeProcedures(),
  ]);
  await checkPointReadsGoOn(t, server, [[RECURSION], [IN_THE_SERVER], [IN_THE_SERVER, true]]);

  // The rows of a reader thread arrive whole, with their types, and its errors with their codes.
  const client = openWs(server.socketUrl, undefined, 3);
  await client.getVersion();
  const stream = client.openStream();
  stream.intMode = 'bigint';
  for (const useCursor of [false, true]) {
    const batch = stream.batch(useCursor);
    const result = batch
      .step()
      .query(['SELECT id, id * 1.0, zeroblob(2e5) || ? FROM account ORDER BY id', [Uint8Array.of(1)]]);
    const failure = batch
      .step()
      .query('SELECT json(owner) FROM account')
      .catch(({ code }) => code);
    await batch.execute();
    const { rows, columnDecltypes } = await result;
    assert.deepEqual(
      rows.map((row) => [row[0], row[1], row[2].length]),
      [1, 2, 3, 4].map((id) => [BigInt(id), id, 200_001]),
    );
    assert.deepEqual([columnDecltypes[0], await failure], ['INTEGER', 'SQLITE_ERROR']);
  }
  client.close();
  server.child.kill('SIGTERM');
  assert.equal((await server.ended).status, 0);
});

test('point reads do not wait for a scan that would never end, even if they name no partition key', {
  timeout: 120_000,
}, async (t) => {
  const { url } = await startServer(t, ['--data', ':memory:', '--shards', '3', '--timeout', '600']);
  const client = createClient({ url });
  await client.executeMultiple(`${BANK}
    CREATE TABLE card (id INTEGER PRIMARY KEY, account); PARTITION TABLE card ON (account); INSERT INTO card VALUES (7, 1);
    CREATE TABLE n AS WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 1000) SELECT i FROM n`);
  assert.equal((await client.execute('SELECT count(*) FROM n')).rows[0][0], 1000);
  const cpuSeconds = async () =>
    Number(/^process_cpu_seconds_total (.*)/m.exec(await (await fetch(`${url}/metrics`)).text())[1]);
  const before = await cpuSeconds();
  client.execute('SELECT count(*) FROM n a, n b, n c, n d, n e').catch(() => {});
  await eventually(async () => (await cpuSeconds()) > before + 0.5);
  for (const sql of ['account WHERE id = 1', "account WHERE owner = 'Bob'", 'card WHERE id = 7', 'n WHERE rowid = 5'])
    assert.equal((await client.execute(`SELECT * FROM ${sql}`)).rows.length, 1);
  assert.equal(await metric(url, 'long_reads_total'), 2);
});

test('on a cluster, point reads do not wait for the work of a query in the server', { timeout: 120_000 }, async (t) => {
  const cluster = await startPrivateCluster({
    shards: 3,
    roles: { only: ['acceptor', 'coordinator', 'data'] },
    procedures: writeProcedures(),
  });
  t.after(() => cluster.stop());
  await checkPointReadsGoOn(t, await startServer(t, ['--config', cluster.configPath]), [[RECURSION], [IN_THE_SERVER]]);
});
