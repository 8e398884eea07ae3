import assert from 'node:assert/strict';
import { test } from 'node:test';
import { emptySnapshot } from '#src/log-service/coordinated/ledger.js';
import { PositionReader } from '#src/log-service/coordinated/position.js';
import { ShardReplay } from '#src/log-service/coordinated/shard-replay.js';

const VOTES = 2000;
const VOTE_BYTES = 4096;
const claim = (shard) => ({ type: 'claim', shard, replaces: 0, token: `token-${shard}` });

function batch(shard, sequence, headers = []) {
  const payload = Buffer.alloc(4 + VOTE_BYTES);
  payload.writeUInt32LE(2 * VOTE_BYTES);
  payload.writeUInt32LE(sequence, 4);
  const empty = { heard: 0, suspected: [], dependencies: [] };
  return { type: 'run', shard, incarnation: 1, sequence, votes: 1, headers, payload, ...empty };
}

const numbersOf = (updates) => updates.map((bytes) => Buffer.from(bytes).readUInt32LE());

function takeAll(replay) {
  const numbers = [];
  while (replay.hasUpdates) numbers.push(...numbersOf(replay.takeUpdates()));
  return numbers;
}

test('votes that are held back share few snapshots, and a replay from any position misses none', () => {
  const participants = [0, 1].map((shard) => [shard, 1]);
  const log = [claim(0), claim(1), batch(0, 0, [[0, 'slow', participants]])];
  for (let sequence = 1; sequence < VOTES; sequence++) log.push(batch(0, sequence));
  log.push(batch(1, 0, [[0, 'slow', participants]]));
  const replay = new ShardReplay(0, [emptySnapshot(2), [0, 0, 0]]);
  for (const record of log) ShardReplay.apply([replay], [record], 1);

  const delivered = [];
  const starts = new Set();
  while (replay.hasUpdates) {
    delivered.push(...numbersOf(replay.takeUpdates()));
    const successor = new ShardReplay(0, new PositionReader().read(replay.position()));
    starts.add(log.length - successor.next - (VOTES - delivered.length));
    ShardReplay.apply([successor], log.slice(successor.next), log.length - successor.next);
    assert.deepEqual([...delivered, ...takeAll(successor)], [...Array(VOTES).keys()]);
  }
  const rereads = Math.max(...starts);
  assert.ok(rereads > 1 && rereads <= 257, `a position lies ${rereads} instances before its next vote`);
});
