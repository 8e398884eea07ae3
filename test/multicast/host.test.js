import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as v from 'valibot';
import { store } from '#src/log-service/stored-format.js';
import { RECORD_BYTES, sizeOf } from '#src/multicast/envelope.js';
import { MAX_HELD } from '#src/multicast/host/leader.js';
import { FULL_MAILBOX, Mailboxes } from '#src/multicast/host/mailboxes.js';
import { MAX_SENDERS, Senders } from '#src/multicast/host/senders.js';
import { submissionService } from '#src/multicast/messages.js';
import { encode } from '#src/runtime/codec.js';
import { MulticastCluster } from './multicast-cluster.js';

const partOn = (shard, incarnation = 1, keys = []) => ({ shard, incarnation, keys });
const envelopeOf = (sender, sequence, sentMs, parts = [partOn(0)]) => ({
  sender,
  sequence,
  sentMs,
  message: { id: 'id', parts },
});

/** Waits for a callback, and gives what it got. */
async function call({ world }, start) {
  let results;
  start((...given) => {
    results = given;
  });
  return (await world.until(() => results))[0];
}

test('the log is replaced by a snapshot, which keeps what is pending or unacknowledged and what would be a repeat', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'generic', groups: 2 });
  const { world, network } = cluster;
  const holds = ['multicast-receiver', 'multicast-channel', 'multicast-sender'].map((service) =>
    network.hold({ service }),
  );
  const { send } = cluster.client();
  const ids = [send([0]), send([0, 1])];
  await world.run(2500);
  const page = await call(cluster, (done) => world.process('g0a').value.paxos.read('multicast-generic', 0, done));
  assert.equal(page.type, 'truncated');
  for (const node of cluster.groups.flat()) world.restart(node);
  for (const hold of holds) hold.discard();
  assert.deepEqual(await cluster.verdict(), []);
  await world.run(1000);
  assert.deepEqual(cluster.orderAt(0), ids);
  assert.deepEqual(cluster.checker.violations(), []);
});

test('a snapshot of a later format stops the node with the reason', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'sequencer', groups: 1, size: 1 });
  const { world } = cluster;
  cluster.client().send([0]);
  await cluster.verdict();
  const { paxos } = world.process('g0a').value;
  await call(cluster, (done) => paxos.truncate('multicast-sequencer', 1, encode([99, {}]), done));
  world.restart('g0a');
  await world.until(() => world.process('g0a').halted);
  assert.match(world.process('g0a').halted.message, /multicast log's snapshot has format version 99/);
});

test('after a change of the protocol, no pending message blocks, and none does after a change back', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'basecast', groups: 2 });
  const { world, network } = cluster;
  for (const protocol of ['fastcast', 'basecast']) {
    const hold = network.hold({ service: 'multicast-channel' });
    const { name, send } = cluster.client();
    send([0, 1]);
    await world.run(100);
    for (const node of [name, ...cluster.groups.flat()]) world.crash(node);
    hold.discard();
    cluster.options = { ...cluster.options, protocol };
    for (const node of cluster.groups.flat()) world.restart(node);
    for (const shard of [0, 1]) cluster.reincarnate(shard);
    const id = cluster.client().send([0, 1]);
    await world.until(() => cluster.has(id, 0, 1));
    assert.deepEqual([cluster.orderAt(0), cluster.orderAt(1)], [[id], [id]]);
  }
});

test('a full group refuses new messages, has the other groups refuse them too, and takes them later', async (t) => {
  const cluster = await MulticastCluster.started(t, { protocol: 'basecast', size: 1, shards: 12, validate: false });
  const { world } = cluster;
  const { send } = cluster.client();
  world.crash('g2a');
  send([0, 2]);
  for (let index = 1; index < MAX_HELD; index++) send([3 * (index % 4)]);
  await world.run(300);
  const refused = send([0, 1]);
  const elsewhere = send([1]);
  await world.run(300);
  assert.ok(cluster.has(elsewhere, 1) && !cluster.has(refused, 1) && world.counts.multicast_refusals > 0);
  world.restart('g2a');
  assert.deepEqual(await cluster.verdict(), []);
});

test('a mailbox is full for one incarnation, is bounded, and is emptied by a later incarnation', () => {
  const mailboxes = new Mailboxes(() => true);
  for (let index = 0; index < 5 * FULL_MAILBOX; index++) mailboxes.add({ id: 'old', parts: [partOn(0, 1)] });
  mailboxes.add({ id: 'new', parts: [partOn(0, 2)] });
  assert.deepEqual([mailboxes.isFull(partOn(0, 1)), mailboxes.isFull(partOn(0, 2))], [true, false]);
  assert.equal(mailboxes.lettersFor(0).length, 4 * FULL_MAILBOX);
  mailboxes.acknowledge({ shard: 0, incarnation: 2, through: 0 });
  mailboxes.acknowledge({ shard: 0, incarnation: 1, through: 10 * FULL_MAILBOX });
  assert.deepEqual(
    mailboxes.lettersFor(0).map(({ message }) => message.id),
    ['new'],
  );
});

test("a forgotten sender's repeat is still refused, and a clock that is far ahead shuts nobody out", () => {
  const senders = new Senders();
  senders.add(envelopeOf('ahead', 0, 1e15));
  for (let index = 1; index <= MAX_SENDERS + 1; index++) senders.add(envelopeOf(`s${index}`, 0, index));
  assert.equal(senders.snapshot().senders.length, MAX_SENDERS);
  assert.deepEqual([senders.isNew(envelopeOf('s1', 0, 1)), senders.isNew(envelopeOf('s1', 1, 3))], [false, true]);
});

test('a sender is remembered above its floor, in any order', () => {
  const senders = new Senders();
  for (const sequence of [5, 2, 7]) senders.add(envelopeOf('s', sequence, 1), 2);
  senders.add(envelopeOf('s', 6, 1), 4);
  const fresh = [1, 2, 3, 4, 5, 6, 7, 8].filter((sequence) => senders.isNew(envelopeOf('s', sequence, 1)));
  assert.deepEqual(fresh, [4, 8]);
});

test('a malformed message is refused, and one that is too large holds up no other', async (t) => {
  const isTaken = (parts) =>
    v.is(submissionService.schema, { type: 'submit', floor: 0, envelope: envelopeOf('s', 0, 1, parts) });
  assert.ok(isTaken([partOn(0)]));
  for (const parts of [[], [partOn(0), partOn(0)], [partOn(1024)], [partOn(0, 1, [null])], [{ ...partOn(0), more: 1 }]])
    assert.ok(!isTaken(parts), JSON.stringify(parts));

  const cluster = await MulticastCluster.started(t, { protocol: 'basecast', groups: 2, maxValueBytes: 1024 });
  const { send } = cluster.client();
  const ids = Array.from({ length: 60 }, (_, index) => send([0, 1], ['€'.repeat(120 - 2 * index)]));
  await cluster.world.until(() => cluster.has(ids.at(-1), 0, 1));
  assert.ok(!cluster.has(ids[0], 0));
});

test('no record is larger than its estimate', () => {
  const most = Number.MAX_SAFE_INTEGER;
  const envelope = envelopeOf('s'.repeat(64), most, most, [partOn(1023, most, [0.5, '€'.repeat(300)])]);
  const submission = { type: 'submit', envelope, floor: most };
  assert.ok(store([submission]).length <= RECORD_BYTES + sizeOf(envelope.message));
  assert.ok(
    store([{ type: 'receipt', receipt: { shard: 1023, incarnation: most, through: most } }]).length <= RECORD_BYTES,
  );
});
