// `sprintdb serve` as a process: its messages, its signals, TLS, and the limits that take long to reach.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { WebSocket, WsClient } from '@libsql/hrana-client';
import { open } from 'sprintdb';
import { MAX_REPLY_BYTES, MAX_STREAMS, MAX_STREAMS_PER_WEBSOCKET } from '#src/server/limits.js';
import { makeCertificates } from '../../dist/scripts/certificates.js';
import { sprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { rawRequest } from '../support/raw-socket.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { BANK, execute, metric, post, rawSocket, serverFor, startServer } from './support.js';

test('with no configuration, it says how to get a cluster or an embedded database', async () => {
  const { status, stderr } = await sprintdb(['serve'], { cwd: temporaryFolder() });
  assert.equal(status, 1);
  assert.match(stderr, /--data \.\/data.*sprintdb init/s);
});

test('SIGTERM refuses new work, and lets the transactions under way commit', async (t) => {
  const data = temporaryFolder();
  const server = await startServer(t, ['--data', data, '--shards', '2', '--idle-timeout', '100', '--timeout', '100']);
  const clients = [server.url, server.socketUrl].map((url) => createClient({ url }));
  await clients[0].executeMultiple(BANK);
  const transactions = await Promise.all(clients.map((client) => client.transaction()));
  for (const [index, tx] of transactions.entries()) await tx.execute(`DELETE FROM account WHERE id = ${index + 1}`);
  server.child.kill('SIGTERM');
  await eventually(async () => (await rawRequest(`${server.url}/health`)).status === 503);
  for (const client of clients) await assert.rejects(client.execute('DELETE FROM account'), { code: 'UNAVAILABLE' });
  for (const tx of transactions) await tx.commit();
  assert.equal((await server.ended).status, 0);
  assert.equal(JSON.parse(server.stdout.trimEnd().split('\n').at(-1)).msg, 'Stopped');
  const db = await open(data);
  assert.deepEqual((await db.sql`SELECT id FROM account ORDER BY id`).rows, [{ id: 3 }, { id: 4 }]);
  await db.close();
});

test('it serves TLS with a token, and SIGHUP renews the certificate', async (t) => {
  const folder = temporaryFolder();
  const tls = makeCertificates(folder, ['127.0.0.1']);
  writeFileSync(join(folder, 'token'), 'secret\n');
  const args = ['--data', ':memory:', '--tls-cert', tls.cert, '--tls-key', tls.key, '--token-file', 'token'];
  const { url, socketUrl, child } = await startServer(t, args, { cwd: folder });
  const socket = new WebSocket(socketUrl, ['hrana2'], { ca: readFileSync(tls.ca) });
  assert.equal((await new WsClient(socket, 'secret').openStream().queryValue('SELECT 1')).value, 1);
  socket.close();
  await once(socket, 'close');
  const ca = readFileSync(makeCertificates(folder, ['127.0.0.1']).ca);
  await assert.rejects(rawRequest(`${url}/metrics`, { ca }));
  child.kill('SIGHUP');
  assert.equal((await eventually(() => rawRequest(`${url}/metrics`, { ca }).catch(() => {}))).status, 401);
});

test('rows that do not fit a reply get an error that says that the statement ran, and fit a cursor', async (t) => {
  const { url } = await serverFor(t);
  const count = Math.ceil(MAX_REPLY_BYTES / 4e6);
  const sql = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${count}) SELECT zeroblob(3e6) FROM n`;
  const steps = [{ stmt: { sql } }, { condition: { type: 'ok', step: 0 }, stmt: { sql: 'SELECT 1' } }];
  const { result } = (await post(url, [{ type: 'batch', batch: { steps } }])).results[0].response;
  assert.deepEqual([result.step_errors[0].code, result.step_results[1].rows.length], ['REPLY_TOO_LARGE', 1]);
  let bytes = 0;
  const { body } = await fetch(`${url}/v3/cursor`, { method: 'POST', body: JSON.stringify({ batch: { steps } }) });
  for await (const chunk of body) bytes += chunk.length;
  assert.ok(bytes > MAX_REPLY_BYTES);
  await eventually(async () => (await metric(url, 'held_bytes')) === 0);
});

test('a full server drops an HTTP stream that waits outside a transaction, and then refuses', async (t) => {
  const { url, socketUrl } = await serverFor(t);
  const [inTransaction, waiting] = [await post(url, [execute('BEGIN')]), await post(url, [])];
  for (let left = MAX_STREAMS - 1; left > 0; left -= MAX_STREAMS_PER_WEBSOCKET) {
    const { ask } = await rawSocket(socketUrl);
    const length = Math.min(left, MAX_STREAMS_PER_WEBSOCKET);
    await Promise.all(Array.from({ length }, (_, stream_id) => ask({ type: 'open_stream', stream_id })));
  }
  const replies = [await post(url, []), await post(url, [], waiting), await post(url, [], inTransaction)];
  assert.deepEqual(
    replies.map(({ status }) => status),
    [429, 400, 200],
  );
});
