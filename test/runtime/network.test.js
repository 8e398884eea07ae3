import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { encode } from '#src/runtime/codec.js';
import { MAX_FRAME_BYTES } from '#src/runtime/frames.js';
import { CountingMeter } from '#src/runtime/process/counting-meter.js';
import { RealClock } from '#src/runtime/process/real-clock.js';
import { silentLogger } from '#src/runtime/process/silence.js';
import { WorkQueue } from '#src/runtime/process/work-queue.js';
import { AddressBook } from '#src/runtime/sockets/address-book.js';
import { Connection, PING_MS } from '#src/runtime/sockets/connection.js';
import { NodeServer } from '#src/runtime/sockets/node-server.js';
import { SocketNetwork } from '#src/runtime/sockets/socket-network.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';
import { eventually } from '../support/eventually.js';
import { rawSocket } from '../support/raw-socket.js';

const PUBLIC = { name: 'public', senders: 'anyone', schema: v.object({ value: v.unknown() }) };
const PRIVATE = { ...PUBLIC, name: 'private', senders: 'nodes' };
const terms = { shards: 2 };

async function addressesFor(t, ...names) {
  const ports = await Promise.all(names.map(reservePort));
  t.after(() => ports.map((port) => port.release()));
  return Object.fromEntries(names.map((name, index) => [name, ports[index].address]));
}

/** A node if it has an address, and otherwise something that only dials. */
async function start(t, self, addresses, { identity } = {}) {
  const queue = new WorkQueue();
  const end = {
    clock: new RealClock(queue),
    meter: new CountingMeter(),
    received: [],
    lost: [],
    refusals: [],
    identity,
  };
  const network = new SocketNetwork(
    { self, addresses, terms },
    {
      ...end,
      queue,
      logger: silentLogger,
      identity: () => end.identity,
      onIdentity: (learned) => Object.assign(end, { identity: learned }),
      onRefusal: (_, { reason }) => end.refusals.push(reason),
    },
  );
  for (const service of [PUBLIC, PRIVATE])
    network.listen(service, (from, { value }) => end.received.push([from, value]));
  network.onDisconnect((peer) => end.lost.push(peer));
  const address = addresses[self];
  const server = address && new NodeServer({ listen: address, address }, network, end.meter, () => {});
  await server?.open();
  const close = () => [server?.close(), network.close(), end.clock.stop()];
  t.after(close);
  const send = (to, value, service = PUBLIC) => network.send(to, service, { value });
  return Object.assign(end, { network, send, close, counted: (name) => end.meter.read().counters[name]?.[''] ?? 0 });
}

test('what is sent in one turn waits for the dial, and arrives in order in one frame', async (t) => {
  const addresses = await addressesFor(t, 'a', 'b');
  const [a, b] = [await start(t, 'a', addresses), await start(t, 'b', addresses)];
  const values = [1, 2n ** 63n - 1n, 2 ** 53, 1.5, 'é\0', null, Buffer.from([0, 255])];
  for (const value of values) a.send('b', value);
  a.clock.defer(() => a.send('b', 'deferred'));
  await eventually(() => b.received.length === values.length + 1);
  assert.deepEqual(
    b.received,
    [...values, 'deferred'].map((value) => ['a', value]),
  );
  assert.equal(a.counted('frames_sent'), 1);
});

test('a message to oneself is the same object, and comes after the call has returned', async (t) => {
  const a = await start(t, 'a', await addressesFor(t, 'a'));
  const value = {};
  a.send('a', value);
  assert.equal(a.received.length, 0);
  await eventually(() => a.received.length);
  assert.equal(a.received[0][1], value);
});

test("a client is answered on its own connection, and a thread's leaving is not its node's", async (t) => {
  const addresses = await addressesFor(t, 'a', 'b');
  const [a, ...callers] = await Promise.all(
    ['a', 'b', 'b/thread', 'client/1'].map((name) => start(t, name, addresses)),
  );
  const [, thread, client] = callers;
  for (const caller of callers) caller.send('a', 'hello');
  await eventually(() => a.received.length === 3);
  a.send('client/1', 'answer', PRIVATE);
  await eventually(() => client.received.length);
  thread.close();
  await eventually(() => a.lost.length);
  assert.deepEqual(a.lost, ['b/thread']);
  assert.deepEqual(a.network.connectedPeers().sort(), ['b', 'client/1']);
});

test('a node that is down is reported, and reached again when it is back', async (t) => {
  const addresses = await addressesFor(t, 'a', 'b');
  const a = await start(t, 'a', addresses);
  for (const life of [1, 2]) {
    a.lost.length = 0;
    a.send('b', 'lost');
    await eventually(() => a.lost.includes('b'));
    const b = await start(t, 'b', addresses);
    await eventually(() => a.send('b', life) ?? b.received.some(([, value]) => value === life));
    b.close();
  }
});

test('a large message arrives, and one that cannot be encoded costs only itself', async (t) => {
  const addresses = await addressesFor(t, 'a', 'b');
  const [a, b] = [await start(t, 'a', addresses), await start(t, 'b', addresses)];
  const large = Buffer.alloc(40 * 2 ** 20, 'large');
  for (const value of ['before', 2n ** 200n, large]) a.send('b', value);
  await eventually(() => b.received.length === 2);
  assert.equal(b.received[0][1], 'before');
  assert.ok(large.equals(b.received[1][1]));
});

test('what waits for a peer that does not read is bounded', async (t) => {
  const addresses = await addressesFor(t, 'a');
  const a = await start(t, 'a', addresses);
  const { socket } = await rawSocket(addresses.a, { to: 'a', terms });
  t.after(() => socket.terminate());
  socket.pause();
  const chunk = Buffer.alloc(8 * 2 ** 20);
  await eventually(() => a.send('client/raw', chunk) ?? a.counted('frames_dropped'));
  assert.ok(a.counted('bytes_sent') < 128 * 2 ** 20);
});

test('a frame that breaks the protocol closes that connection alone', async (t) => {
  const addresses = await addressesFor(t, 'a');
  const [a, client] = [await start(t, 'a', addresses), await start(t, 'client/1', addresses)];
  client.send('a', 'first');
  await eventually(() => a.received.length);
  const oversized = Buffer.from([0x82, 0xff, ...Array(12).fill(0)]);
  oversized.writeBigUInt64BE(BigInt(MAX_FRAME_BYTES + 1), 2);
  const offences = [
    (socket) => socket.send('text'),
    (socket) => socket.send(Buffer.from([0xdd, 0xff, 0xff, 0xff, 0xff])),
    (socket) => socket.send(Buffer.alloc(100_000, 0x91)),
    (socket) => socket.send(encode({ not: 'a list' })),
    (socket) => socket.send(encode([7, {}])),
    (socket) => socket.send(encode(['public', 'the wrong shape', 'public', { value: 'after it' }])),
    (socket) => socket.send(encode(['private', { value: 'from a client' }])),
    (socket) => socket._socket.write(oversized),
  ];
  for (const offend of offences) {
    const { socket, closed } = await rawSocket(addresses.a, { to: 'a', terms });
    offend(socket);
    await closed;
  }
  client.send('a', 'second');
  await eventually(() => a.received.length > 1);
  assert.deepEqual(
    a.received.map(([, value]) => value),
    ['first', 'second'],
  );
  assert.equal(a.counted('bad_frames'), offences.length);
  assert.deepEqual(client.lost, []);
});

test('the handshake turns a caller away by name', async (t) => {
  const addresses = await addressesFor(t, 'a', 'b');
  await start(t, 'a', addresses, { identity: 'ours' });
  const cases = [
    [{ version: 99, to: undefined }, /protocol version 2, and the caller version 99/],
    [{ terms: { shards: 3 } }, /"shards" is 2, but that of client\/raw is 3/],
    [{ to: 'b' }, /the node there is a, not b/],
    [{ from: 'a' }, /two nodes are named a/],
    [{ from: 'b', address: '127.0.0.1:1' }, /if b was replaced, stop the old one/],
    [{ identity: 'theirs' }, /different clusters, ours and theirs/],
    [{ from: 5 }, /not a SprintDB handshake/],
    [{}, /web pages/, { origin: 'https://example.com' }],
    [{}, /web pages/, { host: 'rebound.example.com' }],
  ];
  for (const [hello, expected, headers] of cases) {
    const { status, reason } = await rawSocket(addresses.a, { to: 'a', terms, ...hello }, { headers });
    assert.equal(status, 403);
    assert.match(reason, expected);
  }
});

test('a client keeps to the cluster that it first met', async (t) => {
  const addresses = await addressesFor(t, 'a');
  const [first, client] = [await start(t, 'a', addresses, { identity: 'old' }), await start(t, 'client/1', addresses)];
  client.network.connect('a');
  await eventually(() => client.identity === 'old');
  first.close();
  const second = await start(t, 'a', addresses, { identity: 'new' });
  await eventually(() => client.send('a', 'stale') ?? client.refusals.length);
  assert.deepEqual(second.received, []);
});

test('a client reaches a node that was added, and follows one that was replaced', async (t) => {
  const { added, moved, ...addresses } = await addressesFor(t, 'a', 'b', 'added', 'moved');
  const [a, client] = [await start(t, 'a', addresses), await start(t, 'client/1', addresses)];
  client.network.connect('a');
  const newcomer = await start(t, 'added', { ...addresses, added });
  newcomer.network.connect('a');
  await eventually(() => client.send('added', 1) ?? newcomer.received.length);

  const successor = await start(t, 'b', { ...addresses, b: moved });
  a.network.configure({ ...addresses, b: moved });
  await eventually(() => client.send('b', 1) ?? successor.received.length);
  assert.equal(client.network.addressOf('b'), moved);
});

test('an address that a node reports does not take a client out of the tunnel that it was given', () => {
  const book = new AddressBook({ a: 'localhost:1' }, true);
  for (const _ of [1, 2]) book.report('a', [['a', 'db.internal:7101']]);
  assert.equal(book.addressOf('a'), 'localhost:1');
});

test('a connection closes after several pings that nothing answers, and any byte starts the count again', () => {
  const socket = { bytesRead: 0 };
  const connection = new Connection({ on() {}, ping() {}, terminate() {} }, socket);
  const causes = [];
  connection.start({ closed: (cause) => causes.push(cause) });
  for (let ping = 1; ping <= 20; ping++) {
    if (ping % 4 === 0) socket.bytesRead++;
    connection.ping();
  }
  assert.deepEqual(causes, []);
  for (let ping = 1; ping <= 20; ping++) connection.ping();
  assert.deepEqual(causes, [{ silent: true }]);
});

test('a client keeps its connection to a silent node for as long as a busy node keeps its shards', () => {
  const connection = new Connection({ on() {}, ping() {}, terminate() {} }, { bytesRead: 0 });
  let closed = false;
  connection.start({
    closed: () => {
      closed = true;
    },
  });
  let silentMs = 0;
  for (; !closed && silentMs < 120_000; silentMs += PING_MS) connection.ping(true);
  assert.ok(closed && silentMs > 45_000);
});
