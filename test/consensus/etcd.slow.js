import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import { loadConfig } from '#src/cluster/config/config.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { makeCertificates } from '../../dist/scripts/certificates.js';
import { eventually } from '../support/eventually.js';
import { bytesOf, lead, textOf } from '../support/log-cluster.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { askEtcd, base64, keysUnder, Rig, startEtcd, withoutEtcd } from './engines.js';

const MAX_REPLY_BYTES = 4 << 20;
const LARGE = 'x'.repeat(250_000);

/**
 * Stands between the engine and etcd. `intercept` may take over the next write of a value. It refuses large
 * replies, as etcd itself does up to version 3.4.16.
 */
async function startRelay(context, endpoint) {
  const relay = { intercept: undefined };
  const server = createServer(async (request, response) => {
    const body = await text(request);
    const forward = () => askEtcd(endpoint, request.url.slice('/v3/'.length), JSON.parse(body));
    const { intercept } = relay;
    if (intercept && body.includes(base64('marked'))) {
      relay.intercept = undefined;
      await intercept(forward);
      response.destroy();
      return;
    }
    const reply = await forward().then(JSON.stringify, ({ message }) => {
      response.statusCode = 500;
      return JSON.stringify({ message });
    });
    const sizeBytes = Buffer.byteLength(reply, 'base64');
    const message = `grpc: received message larger than max (${sizeBytes} vs. ${MAX_REPLY_BYTES})`;
    if (sizeBytes <= MAX_REPLY_BYTES) response.end(reply);
    else response.writeHead(429).end(JSON.stringify({ message }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  context.after(() => server.close().closeAllConnections());
  return Object.assign(relay, { endpoints: [`http://127.0.0.1:${server.address().port}`] });
}

const truncate = (consensus, floor) => new Promise((done) => consensus.truncate('log', floor, bytesOf('state'), done));

/** What an operator does about a full quota. */
async function reclaimSpace(url) {
  const { alarms } = await askEtcd(url, 'maintenance/alarm', { action: 'GET' });
  const { header } = await askEtcd(url, 'kv/range', { key: base64('any') });
  await askEtcd(url, 'kv/compaction', { revision: header.revision, physical: true });
  await askEtcd(url, 'maintenance/defragment', {});
  await askEtcd(url, 'maintenance/alarm', { ...alarms[0], action: 'DEACTIVATE' });
}

describe('the etcd engine', { skip: withoutEtcd }, () => {
  let etcd;
  let endpoint;
  before(async () => {
    etcd = await startEtcd({ members: 1 });
    [endpoint] = etcd.endpoints;
  });
  after(() => etcd.stop());

  test('a write whose answer was lost is decided once', async (t) => {
    const relay = await startRelay(t, endpoint);
    const rig = new Rig(t, { endpoints: relay.endpoints });
    const leader = await rig.leader();
    relay.intercept = (forward) => forward();
    await rig.decide(leader, 'marked');
    await rig.decide(leader, 'next');
    assert.deepEqual([relay.intercept, leader.deposed, await rig.read(2)], [undefined, false, ['marked', 'next']]);
  });

  test('a write that arrives after its instance was truncated brings no key back', async (t) => {
    const relay = await startRelay(t, endpoint);
    const rig = new Rig(t, { endpoints: relay.endpoints });
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    let deliver;
    relay.intercept = (forward) => {
      deliver = forward;
    };
    await rig.decide(leader, 'marked');
    await truncate(consensus, 1);
    assert.equal((await deliver()).succeeded, undefined);
    assert.deepEqual(await keysUnder(endpoint, `${rig.etcd.prefix}/logs/log/values`), []);
  });

  test('large values after small ones are read back although etcd caps its replies', async (t) => {
    const relay = await startRelay(t, endpoint);
    const rig = new Rig(t, { endpoints: [endpoint] });
    const texts = [...Array(4).fill('small'), ...Array(18).fill(LARGE)];
    await rig.decide(await rig.leader(), ...texts);
    rig.etcd.endpoints = relay.endpoints;
    // Without marks, a new leader reads all the values too.
    const marks = `${rig.etcd.prefix}/marks`;
    await askEtcd(endpoint, 'kv/deleterange', { key: base64(`${marks}/`), range_end: base64(`${marks}0`) });
    assert.equal((await rig.leader()).next, texts.length);
    assert.deepEqual(await rig.read(texts.length), texts);
  });

  test('its keys stay bounded, and it neither compacts nor touches a neighbour', async (t) => {
    const rig = new Rig(t, { endpoints: [endpoint], prefix: '/shared/a' });
    const neighbours = ['/shared/a', '/shared/a0', '/shared/ab/logs/log/values/0'];
    for (const key of neighbours) await askEtcd(endpoint, 'kv/put', { key: base64(key), value: base64('theirs') });
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    for (let round = 0; round < 5; round++) {
      await rig.decide(leader, ...Array(300).fill('value'));
      await truncate(consensus, leader.next);
    }
    const own = ['logs/log/floor', 'logs/log/leader', 'logs/log/snapshot', 'owner'];
    assert.deepEqual(await keysUnder(endpoint, '/shared/a'), own);
    for (const key of neighbours) {
      assert.equal((await askEtcd(endpoint, 'kv/range', { key: base64(key) })).kvs[0].version, '1');
    }
  });

  test("another cluster's prefix, a newer format and a lost log are each refused by name", async (t) => {
    const first = new Rig(t, { endpoints: [endpoint] });
    const { prefix } = first.etcd;
    const consensus = first.open();
    await first.decide(await first.leader(consensus), 'ours');
    const refusal = async (rig, node = rig.open()) => {
      lead(node, 'log');
      return (await eventually(() => rig.halts.pop())).message;
    };
    assert.match(await refusal(new Rig(t, first.etcd)), /belongs to another SprintDB cluster/);
    assert.match(await refusal(first, first.open({ prefix: '/mistyped' })), /\/mistyped no longer holds this cluster/);

    const key = base64(`${prefix}/owner`);
    await askEtcd(endpoint, 'kv/put', { key, value: base64('{"format":2,"cluster":"x"}') });
    assert.match(await refusal(first), /has format 2, and this release reads format 1/);
    await askEtcd(endpoint, 'kv/deleterange', { key: base64(`${prefix}/`), range_end: base64(`${prefix}0`) });
    assert.match(await refusal(first, consensus), /no longer holds this cluster's log/);
    assert.deepEqual(await keysUnder(endpoint, prefix), []);
  });

  test('a log that fills etcd is still read and truncated, and what waited is decided once there is room', async (t) => {
    let quotaBytes = 1e9;
    const small = await startEtcd({ members: 1, flags: () => [`--quota-backend-bytes=${quotaBytes}`] });
    t.after(() => small.stop());
    const [url] = small.endpoints;
    const rig = new Rig(t, { endpoints: [url] });
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    for (let count = 0; count < 16; count++) await rig.decide(leader, LARGE);
    await rig.decide(leader, 'kept');
    // A write that meets the quota can leave the file on either side of it. This puts it above for certain.
    quotaBytes = 3e6;
    await small.kill('etcd1');
    await small.start('etcd1');
    leader.propose('waits');
    await eventually(() => /space exceeded.*etcdctl alarm disarm/.test(consensus.trouble));
    assert.equal(leader.decided.size, 17);

    await new Promise((done) => leader.leadership.barrier(done));
    assert.deepEqual(await rig.read(1, { from: 16 }), ['kept']);
    await truncate(consensus, 16);
    const assertTruncated = async () => {
      const { type, floor, snapshot } = await new Promise((done) => rig.open().read('log', 0, done));
      assert.deepEqual([type, floor, textOf(snapshot)], ['truncated', 16, 'state']);
    };
    await assertTruncated();

    await reclaimSpace(url);
    await eventually(() => leader.decided.size === 18);
    assert.equal(consensus.trouble, undefined);
    assert.equal((await rig.leader()).next, 18);
    await assertTruncated();
    assert.deepEqual(await rig.read(2, { from: 16 }), ['kept', 'waits']);
  });

  test('a member that has lost its quorum passes no barrier and answers no read', async (t) => {
    const three = await startEtcd({ members: 3 });
    t.after(() => three.stop());
    const rig = new Rig(t, { endpoints: three.endpoints.slice(0, 1) });
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    await rig.decide(leader, 'one');
    await Promise.all(['etcd2', 'etcd3'].map((name) => three.kill(name)));
    const answered = [];
    leader.leadership.barrier(() => answered.push('barrier'));
    consensus.read('log', 0, () => answered.push('read'));
    await eventually(() => consensus.trouble ?? answered.length > 0);
    assert.deepEqual(answered, []);
    await three.start('etcd2');
    await eventually(() => answered.length === 2);
  });

  test('TLS is verified, and a login begins when etcd wants one and is renewed after its restart', async (t) => {
    const files = makeCertificates(temporaryFolder(), ['127.0.0.1']);
    const port = await reservePort();
    const secure = `https://${port.address}`;
    const tlsFlags = [`--cert-file=${files.cert}`, `--key-file=${files.key}`, '--bcrypt-cost=4'];
    const guarded = await startEtcd({
      members: 1,
      flags: (url) => [`--listen-client-urls=${url},${secure}`, ...tlsFlags],
    });
    t.after(() => guarded.stop().then(port.release));
    const admin = (path, body) => askEtcd(guarded.endpoints[0], `auth/${path}`, body);
    for (const name of ['root', 'orders']) {
      await admin('user/add', { name, password: `${name}'s secret`, options: {} });
      await admin('role/add', { name });
      await admin('user/grant', { user: name, role: name });
    }
    const perm = { permType: 'READWRITE', key: base64('/orders/'), range_end: base64('/orders0') };
    await admin('role/grant', { name: 'orders', perm });

    const login = { name: 'orders', password: "orders's secret" };
    const rig = new Rig(t, { endpoints: [secure], prefix: '/orders', tls: { ca: readFileSync(files.ca) }, login });
    const consensus = rig.open();
    const leader = await rig.leader(consensus);
    await admin('enable', {});
    await rig.decide(leader, 'one');
    const mistakes = [
      [{ tls: undefined }, /certificate/],
      [{ login: undefined }, /set "consensus.user"/],
      [{ login: { ...login, password: 'a wrong secret' } }, /check "consensus.user" and its password/],
      [{ prefix: '/others' }, /grant the user/],
    ].map(([settings, reason]) => ({ node: rig.open(settings), reason }));
    for (const { node, reason } of mistakes) {
      await eventually(() => reason.test(node.trouble));
      assert.doesNotMatch(node.trouble, /secret/);
      node.close();
    }

    await guarded.kill('etcd1');
    leader.propose('two');
    await eventually(() => /etcd at https:.*ECONNREFUSED/.test(consensus.trouble));
    await guarded.start('etcd1');
    await eventually(() => leader.decided.size === 2);
    await truncate(consensus, 1);
    assert.deepEqual(await rig.read(1, { from: 1 }), ['two']);
  });
});

test('the configuration of etcd is checked', () => {
  const etcd = { engine: 'etcd', endpoints: ['http://127.0.0.1:2379/'], prefix: '/sprintdb/orders/' };
  const nodes = { only: { address: '127.0.0.1:7101', roles: ['coordinator', 'data'] } };
  const load = (consensus, rest) => loadConfig({ nodes, consensus: { ...etcd, ...consensus }, ...rest });
  const { etcd: loaded, topology } = load();
  assert.deepEqual([loaded.endpoints, loaded.prefix], [['http://127.0.0.1:2379'], '/sprintdb/orders']);
  assert.deepEqual(topology.acceptors, ['only']);

  assert.throws(() => load({}, { termination: 'uncoordinated' }), /Uncoordinated termination needs acceptors/);
  for (const [consensus, message] of [
    [{ engine: 'raft' }, /"consensus.engine" must be one of "paxos", "etcd"/],
    [{ engine: 'paxos' }, /"consensus.endpoints" is a setting of "engine": "etcd"/],
    [{ prefix: undefined }, /"consensus.prefix" is missing/],
    [{ prefix: '/' }, /"consensus.prefix" must be/],
    [{ endpoints: [] }, /one or more URLs/],
    [{ endpoints: ['127.0.0.1:2379'] }, /"consensus.endpoints.0" must be a URL/],
    [{ endpoints: ['https://root:secret@127.0.0.1'] }, /^(?!.*secret).*no path or login/],
    [{ password: 'secret' }, /^(?!.*secret).*SPRINTDB_ETCD_PASSWORD/],
    [{ endpoints: ['http://etcd.invalid:2379'] }, /without TLS/],
    [{ tls: { ca: 'ca.pem' } }, /begin with https/],
    [{ tls: { cert: 'client.pem' } }, /both "cert" and "key"/],
  ]) {
    assert.throws(() => load(consensus), { code: 'CONFIG', message });
  }
});
