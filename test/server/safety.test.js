import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { WebSocket } from 'ws';
import * as limits from '#src/server/limits.js';
import { serveSettings } from '#src/server/settings.js';
import { eventually } from '../support/eventually.js';
import { rawRequest } from '../support/raw-socket.js';
import { execute, metric, post, rawSocket, serverFor } from './support.js';

const EMPTY = 'UPDATE account SET balance = 0 WHERE id = 1';
const CLOSE = { type: 'close' };
const codesOf = ({ results }) => results.map(({ error }) => error?.code ?? 'ok');
const total = async (db) => (await db.sql`SELECT sum(balance) AS n FROM account`).rows[0].n;

test('a caller needs a token, and the read-only one cannot write', async (t) => {
  const { url, socketUrl, db } = await serverFor(t, { token: 'secret', readToken: 'reader' });
  for (const base of [url, socketUrl]) {
    const run = async (authToken, sql) => {
      const client = createClient({ url: base, authToken });
      const answer = await client.execute(sql).catch((error) => error);
      client.close();
      return answer.code ?? 'ok';
    };
    for (const token of [undefined, 'secre', 'secret2']) assert.equal(await run(token, 'SELECT 1'), 'AUTH');
    assert.equal(await run('secret', 'PRAGMA user_version = 1'), 'ok');
    for (const sql of ['SELECT * FROM account', 'PRAGMA table_info(account)', `EXPLAIN ${EMPTY}`, 'BEGIN IMMEDIATE'])
      assert.equal(await run('reader', sql), 'ok', sql);
    for (const sql of [
      EMPTY,
      `; /* */ WITH replace AS (SELECT 1) ${EMPTY} RETURNING id`,
      'CREATE TEMP TABLE t (a)',
      'DROP TABLE account',
      'PRAGMA user_version = 2',
      'ANALYZE',
      'CALL anything()',
      "SELECT sprintdb('UNPARTITION TABLE account')",
    ])
      assert.equal(await run('reader', sql), 'SQLITE_READONLY', sql);
  }
  assert.equal(await total(db), 400);
  const { baton } = await post(url, [execute('BEGIN')], { token: 'secret' });
  assert.equal((await post(url, [execute(EMPTY)], { baton, token: 'reader' })).code, 'STREAM_EXPIRED');
  const statusOf = async (path, token) =>
    (await rawRequest(url + path, { headers: token && { authorization: `Bearer ${token}` } })).status;
  assert.deepEqual(
    await Promise.all(
      [['/health'], ['/v3'], ['/metrics'], ['/metrics', 'reader'], ['/outcome/a:1:1:0', 'reader']].map((args) =>
        statusOf(...args),
      ),
    ),
    [200, 200, 401, 200, 401],
  );
  const { socket, closed } = await rawSocket(socketUrl, { hello: false });
  socket.send('{"type":"request","request_id":1,"request":{"type":"open_stream","stream_id":1}}');
  assert.deepEqual(await closed, [1002, 'The first message must be a hello.']);
});

test('without a token, no web page can reach the server', async (t) => {
  const { url, socketUrl } = await serverFor(t);
  for (const headers of [
    { origin: 'https://example.com' },
    { origin: 'http://localhost:1' },
    { origin: 'null' },
    { host: 'example.com' },
    { host: 'example.com', origin: 'http://example.com' },
    { 'sec-fetch-site': 'cross-site' },
  ]) {
    assert.equal((await rawRequest(`${url}/v2/pipeline`, { headers })).status, 403);
    assert.match((await once(new WebSocket(socketUrl, { headers }), 'error'))[0].message, /403/);
  }
  assert.equal(
    (await rawRequest(`${url}/health`, { headers: { host: 'localhost:1', origin: 'http://localhost:1' } })).status,
    200,
  );
});

test('beyond loopback, the settings need a token, and TLS or a trusted network', (t) => {
  const options = { listen: '0.0.0.0:8080', timeout: 1, idleTimeout: 1 };
  assert.throws(() => serveSettings({ ...options, trustedNetwork: true }), /without a token/);
  assert.throws(() => serveSettings({ ...options, listen: '8080' }), /must be HOST:PORT/);
  t.after(() => delete process.env.SPRINTDB_CLIENT_TOKEN && delete process.env.SPRINTDB_READ_TOKEN);
  process.env.SPRINTDB_READ_TOKEN = 'reader';
  assert.throws(() => serveSettings(options), /none for the clients that write/);
  process.env.SPRINTDB_CLIENT_TOKEN = 'secret';
  assert.throws(() => serveSettings(options), /without TLS/);
  assert.equal(serveSettings({ ...options, trustedNetwork: true }).token, 'secret');
  assert.equal(serveSettings(options, { trustedNetwork: true }).readToken, 'reader');
});

test('a baton is good for one request', async (t) => {
  const { url, db } = await serverFor(t, { baseUrl: 'http://localhost:1' });
  const first = await post(url, [execute('BEGIN'), execute(EMPTY)]);
  assert.equal(first.base_url, 'http://localhost:1');
  const second = await post(url, [{ type: 'get_autocommit' }], first);
  assert.equal(second.results[0].response.is_autocommit, false);
  for (const baton of [first.baton, second.baton.slice(1), '']) {
    const { status, code } = await post(url, [execute('COMMIT')], { baton });
    assert.deepEqual([status, code], [400, 'STREAM_EXPIRED']);
  }
  const last = await post(url, [CLOSE, execute('COMMIT')], second);
  assert.deepEqual([last.baton, codesOf(last), await total(db)], [null, ['ok', 'MISUSE'], 400]);
});

test('an idle transaction is rolled back, and its stream refuses all but ROLLBACK', async (t) => {
  const { url, db } = await serverFor(t, { idleMs: 20 });
  const begun = await post(url, [execute('BEGIN'), execute(EMPTY)]);
  assert.equal(await total(db), 400);
  const reply = await post(
    url,
    [EMPTY, 'COMMIT', 'COMMIT', 'ROLLBACK', 'SELECT 1'].map((sql) => execute(sql)),
    begun,
  );
  assert.deepEqual(codesOf(reply), ['TIMEOUT', 'TIMEOUT', 'TIMEOUT', 'ok', 'ok']);
  assert.match(reply.results[0].error.message, /idle-timeout/);
  assert.equal(await total(db), 400);
});

test('a COMMIT that fails can never be taken for one that succeeded', async (t) => {
  const schema = `CREATE TABLE a (id INTEGER PRIMARY KEY, next REFERENCES a DEFERRABLE INITIALLY DEFERRED);
    PARTITION TABLE a ON (id)`;
  const { url } = await serverFor(t, { schema });
  const statements = ['BEGIN', 'INSERT INTO a VALUES (1, 2)', 'COMMIT', 'INSERT INTO a VALUES (2, 2)', 'COMMIT'];
  const reply = await post(url, [...statements.map((sql) => execute(sql)), { type: 'get_autocommit' }]);
  assert.deepEqual(codesOf(reply), ['ok', 'ok', ...Array(3).fill('SQLITE_CONSTRAINT'), 'ok']);
  assert.equal(reply.results[5].response.is_autocommit, false);
});

test('a client that goes away has its transaction rolled back at once', async (t) => {
  const { url, socketUrl, db } = await serverFor(t);
  const { ask, socket } = await rawSocket(socketUrl);
  await ask({ type: 'open_stream', stream_id: 1 });
  await ask({ type: 'sequence', stream_id: 1, sql: `BEGIN; ${EMPTY}` });
  const waiting = request(`${url}/v2/pipeline`, { method: 'POST' }).on('error', () => {});
  waiting.end(JSON.stringify({ requests: ['BEGIN', 'DELETE FROM account', 'COMMIT'].map((sql) => execute(sql)) }));
  await eventually(async () => (await metric(url, 'open_transactions')) === 2);
  waiting.destroy();
  await eventually(async () => (await metric(url, 'open_transactions')) === 1);
  socket.terminate();
  await eventually(async () => (await metric(url, 'streams')) === 0);
  assert.equal(await total(db), 400);
});

test('a request past a limit is refused, and says which', async (t) => {
  const { url, socketUrl } = await serverFor(t);
  const many = (count, make) => Array.from({ length: count }, (_, index) => make(index));
  const batchOf = (steps) => [{ type: 'batch', batch: { steps } }];
  const stmt = { sql: '' };
  let condition = { type: 'is_autocommit' };
  for (let depth = 0; depth < limits.MAX_CONDITION_DEPTH; depth++) condition = { type: 'not', cond: condition };
  for (const [requests, message] of [
    [[execute(' '.repeat(limits.MAX_REQUEST_BYTES))], /A request can hold/],
    [many(limits.MAX_PIPELINE_REQUESTS + 1, () => CLOSE), /A pipeline can have/],
    [batchOf(many(limits.MAX_BATCH_STEPS + 1, () => ({ stmt }))), /A batch or a sequence can have/],
    [batchOf([{ condition, stmt }]), /Conditions can nest/],
  ]) {
    const reply = await post(url, requests);
    assert.deepEqual([reply.status, reply.code], [413, 'LIMIT']);
    assert.match(reply.message, message);
  }
  const stores = many(limits.MAX_STORED_TEXTS + 1, (sql_id) => ({ type: 'store_sql', sql_id, sql: 'SELECT 1' }));
  assert.deepEqual(codesOf(await post(url, [...stores, CLOSE])).slice(-3), ['ok', 'LIMIT', 'ok']);

  const { ask, socket, closed } = await rawSocket(socketUrl);
  const opened = await Promise.all(
    many(limits.MAX_STREAMS_PER_WEBSOCKET + 1, (stream_id) => ask({ type: 'open_stream', stream_id })),
  );
  assert.deepEqual(
    opened.slice(-2).map(({ code }) => code),
    [undefined, 'LIMIT'],
  );
  socket.send(' '.repeat(limits.MAX_REQUEST_BYTES + 1));
  assert.equal((await closed)[0], 1009);
  await eventually(async () => (await metric(url, 'held_bytes')) + (await metric(url, 'streams')) === 0);
});

test('a WebSocket with too many unanswered requests is not read until they are answered', async (t) => {
  const { url, socketUrl, db } = await serverFor(t);
  const holder = await db.begin();
  await holder.query(EMPTY);
  const { ask } = await rawSocket(socketUrl);
  await ask({ type: 'open_stream', stream_id: 1 });
  const padding = ' '.repeat(1000);
  const count = 3 * limits.MAX_PENDING_REQUESTS;
  const answers = [ask({ ...execute(EMPTY), stream_id: 1 })];
  while (answers.length < count) answers.push(ask({ type: 'get_autocommit', stream_id: 1, padding }));
  await eventually(async () => (await metric(url, 'held_bytes')) > limits.MAX_PENDING_REQUESTS * padding.length);
  for (let turn = 0; turn < 20; turn++) assert.ok((await metric(url, 'held_bytes')) < (count / 2) * padding.length);
  await holder.rollback();
  assert.equal((await Promise.all(answers)).at(-1).is_autocommit, true);
});
