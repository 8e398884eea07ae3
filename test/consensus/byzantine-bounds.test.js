// How much a Byzantine replica takes from one sender.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Backlog } from '#src/consensus/byzantine/backlog.js';
import { admission } from '#src/consensus/byzantine/messages.js';

const signature = Buffer.alloc(64);
const recordOf = (text) => ({ source: 'data1', bytes: Buffer.from(text), signature });
const textsOf = (records) => records.map(({ bytes }) => String(bytes));

/** Copies of a value, in each of which one list, text or byte string is far too long. */
function* swollen(value, path) {
  if (typeof value === 'string') yield [path, value.padEnd(5000)];
  else if (Buffer.isBuffer(value)) yield [path, Buffer.alloc(5000)];
  else if (Array.isArray(value)) {
    yield [path, Array(5000).fill(value[0])];
    for (const [where, item] of swollen(value[0], `${path}[0]`)) yield [where, [item]];
  } else if (typeof value === 'object') {
    for (const [key, field] of Object.entries(value)) {
      for (const [where, item] of swollen(field, `${path}.${key}`)) yield [where, { ...value, [key]: item }];
    }
  }
}

test('a message is refused if any part but a snapshot is too long', () => {
  const admit = admission({ acceptors: 3, laneBytes: 1000 });
  const statement = { kind: 'vote', signer: 'log1', instance: 0, round: 0, sequence: 0, lanes: ['v'], signature };
  const record = recordOf('a');
  const proposal = { statement, absent: ['log2'], records: [record] };
  const report = { promise: statement, history: [statement], endorsements: [statement] };
  const messages = [
    { type: 'proposal', instance: 0, proposal },
    { type: 'wishes', instance: 0, wishes: [statement] },
    { type: 'promise', instance: 0, report, fills: [proposal] },
    { type: 'start', instance: 0, start: statement, reports: [report], fills: [proposal] },
    { type: 'submit', record },
    { type: 'forward', records: [record] },
    { type: 'decisions', from: 0, decisions: [{ votes: [statement], proposals: [proposal] }] },
    { type: 'floor', floor: { floor: 1, snapshot: signature, owners: ['log1'], signatures: [statement] } },
  ];
  for (const message of messages) {
    assert.deepEqual(admit(message), message);
    for (const [path, large] of swollen(message, message.type)) {
      assert.equal(admit(large) !== undefined, path === 'floor.floor.snapshot', path);
    }
  }
  const half = recordOf('a'.repeat(501));
  assert.equal(admit({ type: 'forward', records: [half, half] }), undefined);
});

test("a sender that uses up its quota takes nothing from another's, and cannot hold a record back", () => {
  const backlog = new Backlog(1e6);
  for (let index = 0; index < 5000; index++) backlog.add('log3', recordOf(`old${index}`));
  for (const text of ['new', 'old1000']) backlog.add('data1', recordOf(text));
  assert.deepEqual(textsOf(backlog.nextLane().slice(0, 4)), ['old0', 'new', 'old1', 'old1000']);
  let held = 0;
  for (let lane = backlog.nextLane(); lane.length > 0; lane = backlog.nextLane()) {
    held += lane.length;
    for (const { bytes } of lane) backlog.remove(bytes);
  }
  assert.equal(held, 1024 + 1);
});
