// Sends a server damaged copies of real clients' messages, over both transports and in both encodings.
// FUZZ_SEED and FUZZ_ROUNDS in the environment choose another run, or a longer one.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BatchCond, openHttp, WebSocket, WsClient } from '@libsql/hrana-client';
import { eventually } from '../support/eventually.js';
import { SimulatedRandom } from '../support/simulated-random.js';
import { metric, post, rawSocket, serverFor } from './support.js';

const ODD_VALUES = [
  null,
  true,
  -1,
  0,
  1,
  2 ** 31,
  1.5,
  '',
  'x',
  '\ud800',
  '9'.repeat(20),
  [],
  [[]],
  {},
  { type: 'not' },
];

/** Uses every kind of request, and none that changes the accounts. */
async function exercise(client) {
  const version = await client.getVersion();
  const stream = client.openStream();
  const stored = (stream.storeSql ? stream : client).storeSql('SELECT ?, ?, ?, ?, ? FROM account WHERE id = 1');
  const args = [null, 1n, 2, 'three', Uint8Array.of(4)];
  for (const useCursor of version === 3 ? [false, true] : [false]) {
    const batch = stream.batch(useCursor);
    const [begin, read] = [batch.step(), batch.step()];
    begin.run('BEGIN');
    read
      .condition(BatchCond.or(batch, [BatchCond.ok(begin), BatchCond.not(BatchCond.error(begin))]))
      .query([stored, args]);
    batch.step().run('COMMIT');
    await batch.execute();
  }
  await Promise.all([
    stream.query(['SELECT :a', { a: 1 }]),
    stream.describe(stored),
    stream.sequence('SELECT 1; SELECT 2'),
  ]);
  stored.close();
  if (version === 3) await stream.getAutocommit();
  client.close();
}

/** Each sample is a POST with its path, or all the messages of a WebSocket with its subprotocol. */
async function recordSamples({ url, socketUrl }) {
  const samples = [];
  for (const version of [2, 3]) {
    const recording = async (request) => {
      const body = Buffer.from(await request.clone().arrayBuffer());
      if (request.method === 'POST')
        samples.push({ path: new URL(request.url).pathname, messages: [withoutBaton(body)] });
      return fetch(request);
    };
    await exercise(openHttp(url, undefined, recording, undefined, version));
  }
  for (const protocol of ['hrana3', 'hrana3-protobuf']) {
    const socket = new WebSocket(socketUrl, [protocol]);
    const [send, messages] = [socket.send.bind(socket), []];
    socket.send = (message) => messages.push(Buffer.from(message)) && send(message);
    await exercise(new WsClient(socket));
    samples.push({ protocol, messages });
  }
  return samples;
}

/** In Protobuf, the baton is the first field: its tag, its length and its text. */
function withoutBaton(body) {
  if (body[0] === 0x0a) return body.subarray(2 + body[1]);
  return Buffer.from(body.toString('latin1').replace(/"baton":".*?"/, '"baton":null'), 'latin1');
}

function damage(message, random) {
  if (message[0] === 0x7b && random.chance(0.7)) {
    const replace = (key, value) =>
      key !== '' && random.chance(0.06) ? structuredClone(random.pick([undefined, ...ODD_VALUES])) : value;
    return Buffer.from(JSON.stringify(JSON.parse(message), replace));
  }
  const at = random.integer(0, message.length - 1);
  const inserted = Array.from({ length: random.integer(0, 2) }, () => random.pick([0, 0xff, random.integer(0, 255)]));
  const end = random.chance(0.1) ? message.length : at + random.pick([0, inserted.length, inserted.length, 3]);
  return Buffer.concat([message.subarray(0, at), Buffer.from(inserted), message.subarray(end)]);
}

/** The server must log no error, keep nothing of the damaged requests, and leave a bystander's transaction alone. */
async function fuzz(t, seed, rounds) {
  const server = await serverFor(t, { idleMs: 3_600_000, timeoutMs: 3_600_000 });
  const { url, socketUrl, db } = server;
  const samples = await recordSamples(server);
  const bystander = await post(url, [{ type: 'sequence', sql: 'BEGIN; UPDATE account SET balance = 7 WHERE id = 2' }]);
  const random = new SimulatedRandom(seed, 'hrana');
  const seen = new Set();
  for (let round = 0; round < rounds; round++) {
    const { path, protocol, messages } = random.pick(
      samples.filter((sample) => 'path' in sample === (round % 2 === 0)),
    );
    const damaged = random.integer(0, messages.length - 1);
    const sent = messages.with(damaged, damage(messages[damaged], random));
    if (path) {
      const response = await fetch(url + path, { method: 'POST', body: sent[0] });
      const baton = /[\da-f-]{36}/.exec(await response.text())?.[0];
      if (baton) await post(url, [{ type: 'close' }], { baton });
      seen.add(response.status);
    } else {
      const { socket, closed } = await rawSocket(socketUrl, { protocol, hello: false });
      for (const message of sent) socket.send(message, { binary: protocol.endsWith('protobuf') });
      socket.once('pong', () => socket.close(1000)).ping();
      seen.add((await closed)[0]);
    }
  }
  // 1007 is the WebSocket's own code for text that is not UTF-8.
  seen.delete(1007);
  assert.deepEqual([...seen].sort(), [1000, 1002, 200, 400]);
  const { results } = await post(url, [{ type: 'sequence', sql: 'COMMIT' }, { type: 'close' }], bystander);
  assert.equal(results[0].type, 'ok');
  assert.deepEqual((await db.sql`SELECT sum(balance) AS n FROM account`).rows, [{ n: 307 }]);
  await eventually(async () => (await metric(url, 'held_bytes')) + (await metric(url, 'streams')) === 0);
}

const { FUZZ_SEED = 1, FUZZ_ROUNDS = 150 } = process.env;

test('damaged JSON and Protobuf get an error, and harm nobody else', (t) =>
  fuzz(t, Number(FUZZ_SEED), Number(FUZZ_ROUNDS)));
