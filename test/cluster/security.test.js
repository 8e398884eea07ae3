// Runs one node with every role, behind TLS and two tokens, and checks that unauthorized callers get nothing from it.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect as connectSocket } from 'node:net';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { connect } from '#src/client/index.js';
import { loadConfig } from '#src/cluster/config/config.js';
import { dialSettings } from '#src/cluster/config/credentials.js';
import { HEARTBEATS } from '#src/cluster/supervisor/messages.js';
import { encode } from '#src/runtime/codec.js';
import { startDashboard } from '#src/tools/dashboard/dashboard.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { makeCertificates } from '../../dist/scripts/certificates.js';
import { startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { rawRequest, rawSocket } from '../support/raw-socket.js';
import { temporaryFolder } from '../support/temporary-folder.js';

delete process.env.SPRINTDB_TOKEN;
delete process.env.SPRINTDB_CLIENT_TOKEN;

const [TOKEN, CLIENT_TOKEN] = ['the-secret-of-the-nodes', 'thé-secret-of-the-clients'];
const ROLES = ['acceptor', 'coordinator', 'data'];
const folder = temporaryFolder();
const tls = makeCertificates(folder, ['127.0.0.1', '::1', 'localhost']);
const ca = readFileSync(tls.ca);
const bearer = (token) => ({ authorization: `Bearer ${Buffer.from(token).toString('latin1')}` });
let cluster;
let address;
let hello;
/** The configuration that an application is given. It names no file that holds a secret. */
let settings;

function fileWith(name, text) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

function startNode(t, name, nodeSettings) {
  const path = fileWith(`${name}.json`, JSON.stringify({ ...nodeSettings, tls }));
  const run = startSprintdb(['node', name, '--config', path], { env: { SPRINTDB_TOKEN: TOKEN } });
  t.after(() => run.child.kill('SIGKILL') && run.ended);
  return run;
}

async function assertServes(configuration, token) {
  const db = await connect(configuration, { token, timeoutMs: 60_000 });
  assert.equal((await db.query('SELECT 7 AS n').finally(() => db.close())).rows[0].n, 7);
}

before(async () => {
  const secrets = { tokenFile: fileWith('token', TOKEN), clientTokenFile: fileWith('client-token', CLIENT_TOKEN) };
  cluster = await startPrivateCluster({
    shards: 1,
    roles: { solo: ROLES },
    settings: { ...secrets, tls, logLevel: 'debug' },
  });
  address = cluster.config.nodes[0].address;
  hello = { to: 'solo', terms: dialSettings(cluster.config).terms };
  settings = { shards: 1, tls: { ca: tls.ca }, nodes: { solo: { address, roles: ROLES } } };
});

after(() => cluster.stop());

test('either token lets a client in; none or a wrong one does not', async () => {
  for (const token of [TOKEN, CLIENT_TOKEN]) await assertServes(settings, token);
  await assert.rejects(connect(settings), { code: 'AUTH', message: /requires a token.*SPRINTDB_TOKEN/ });
  await assert.rejects(connect(settings, { token: `${TOKEN}x` }), { code: 'AUTH', message: /token is wrong/ });
  assert.equal((await rawSocket(address, { version: 99 }, { ca })).status, 401);
});

test('a certificate from an unknown authority is refused', async () => {
  for (const trust of [{ ca: makeCertificates(temporaryFolder(), ['127.0.0.1']).ca }, {}]) {
    const attempt = connect({ ...settings, tls: trust }, { token: TOKEN });
    await assert.rejects(attempt, { code: 'AUTH', message: /certificate is not trusted/ });
  }
});

test('a client that does not use TLS is told to', async () => {
  await assert.rejects(connect({ ...settings, tls: undefined }, { token: TOKEN }), { code: 'CONFIG', message: /TLS/ });
});

test("the clients' token can neither pose as a node nor send what nodes send", async () => {
  const options = { ca, headers: bearer(CLIENT_TOKEN) };
  for (const from of ['data9', 'solo/pulse']) {
    assert.equal((await rawSocket(address, { ...hello, from }, options)).status, 401);
  }
  const { socket, closed } = await rawSocket(address, hello, options);
  socket.send(encode([HEARTBEATS.name, { type: 'busy', busyMs: 1 }]));
  await closed;
  await eventually(() => cluster.output('solo').includes("a client's message to heartbeat"));
});

test('the endpoints need a token, and give a web page nothing even with one', async () => {
  const get = (path, headers) => rawRequest(`https://${address}${path}`, { ca, headers });
  for (const path of ['/healthz', '/readyz', '/metrics', '/report', '/unknown']) {
    assert.equal((await get(path)).status, 401);
    assert.equal((await get(path, bearer('wrong'))).status, 401);
    assert.equal((await get(path, { ...bearer(TOKEN), origin: 'https://example.com' })).status, 403);
    assert.equal((await get(path, { ...bearer(TOKEN), 'sec-fetch-site': 'cross-site' })).status, 403);
    assert.equal((await get(path, bearer(CLIENT_TOKEN))).status, path === '/unknown' ? 404 : 200);
  }
  const headers = { ...bearer(TOKEN), origin: 'https://example.com' };
  assert.equal((await rawSocket(address, hello, { ca, headers })).status, 403);
});

test('the dashboard needs its key, and answers no other site', async (t) => {
  const dashboard = await startDashboard(cluster.config);
  t.after(() => dashboard.close());
  const { origin, search } = new URL(dashboard.url);
  const statusOf = async (path, options) => (await rawRequest(origin + path, options)).status;
  await eventually(async () => JSON.parse((await rawRequest(`${origin}/state${search}`)).body)?.serving);
  assert.deepEqual(
    [await statusOf('/'), await statusOf('/state'), await statusOf('/state?key=wrong')],
    [401, 401, 401],
  );
  assert.equal(await statusOf(`/state${search}`, { headers: { host: 'rebound.example.com' } }), 403);
  assert.equal(await statusOf(`/state${search}`, { headers: { origin: 'https://example.com' } }), 403);
  assert.equal(await statusOf(`/state${search}`, { method: 'POST' }), 405);
});

test('1,000 idle connections do not keep a client out, and are all closed in the end', async () => {
  const [host, port] = address.split(':');
  const idle = Array.from({ length: 1000 }, () =>
    connectSocket(port, host)
      .on('error', () => {})
      .resume(),
  );
  await eventually(() => idle.every((socket) => !socket.connecting));
  await assertServes(settings, CLIENT_TOKEN);
  await eventually(() => idle.every((socket) => socket.destroyed));
  assert.ok((await cluster.usage()).solo.meter.counters.connections_refused.crowded > 0);
});

test("another cluster's node is refused by name, although it has the token", async (t) => {
  const stray = { address: (await reservePort()).address, roles: ['data'] };
  const nodes = { ...settings.nodes, stray };
  const named = startNode(t, 'stray', { ...settings, name: 'staging', nodes });
  await eventually(() => /its \\"name\\" is \\"sprintdb\\", but that of stray is \\"staging/.test(named.stdout));
  named.child.kill('SIGINT');
  await once(named.child, 'close');

  // The same settings throughout: only the folder knows that it has belonged to another cluster.
  const mark = join(folder, '.sprintdb', 'stray', 'sprintdb.json');
  writeFileSync(mark, JSON.stringify({ ...JSON.parse(readFileSync(mark, 'utf8')), identity: 'another' }));
  const founded = startNode(t, 'stray', { ...settings, nodes });
  await eventually(() => /different clusters, \w+ and another/.test(founded.stdout));
  const ready = await rawRequest(`https://${stray.address}/readyz`, { ca, headers: bearer(TOKEN) });
  assert.equal(ready.status, 503);
  assert.match(ready.body, /waiting for .*different clusters/);
});

test('a node is reached by IPv6 and by a host name, apart from the address that it listens on', async (t) => {
  const { port } = await reservePort();
  const { networkInterfaces } = await import('node:os');
  if (!JSON.stringify(networkInterfaces()).includes('"::1"')) return t.skip('this machine has no IPv6');
  const at = (where, listen) => ({ ...settings, nodes: { six: { address: where, listen, roles: ROLES } } });
  startNode(t, 'six', at(`localhost:${port}`, `[::1]:${port}`));
  await assertServes(at(`[::1]:${port}`), TOKEN);
  assert.equal(loadConfig(at(`localhost:${port}`)).nodes[0].listen, `localhost:${port}`);
  await assertServes(
    { ...settings, nodes: { solo: { address: address.replace('127.0.0.1', 'localhost'), roles: ROLES } } },
    TOKEN,
  );
});

test('no token was logged', () => {
  assert.match(cluster.output('solo'), /Started/);
  assert.doesNotMatch(cluster.output('solo'), /secret-of-the/);
});
