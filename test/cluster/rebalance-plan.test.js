import assert from 'node:assert/strict';
import { test } from 'node:test';
import { planMoves } from '#src/tools/rebalance/plan.js';
import { SimulatedRandom } from '../support/simulated-random.js';

/** Each shard is [holders, megabytes, load]. The holders are letters, and the first of them serves. */
const shardsOf = (rows) =>
  rows.map(([[node, ...standbys], megabytes = 0, load = 0], id) => ({
    id,
    node,
    standbys,
    bytes: megabytes * 1e6,
    load,
  }));
const plan = (nodes, rows) => planMoves([...nodes], shardsOf(rows));
const times = (count, row) => Array(count).fill(row);
const column = (shares, name, unit = 1) => shares.map((share) => Math.round(share[name] / unit));
const applied = (shards, moves) =>
  shards.map((shard) => ({ ...shard, ...moves.find((move) => move.shard === shard.id)?.to }));

test('a new node gets its share of equal shards, in the fewest moves', () => {
  for (const each of [3, 6, 48]) {
    const { moves, after } = plan('abc', [...times(each, ['a']), ...times(each, ['b'])]);
    assert.deepEqual(column(after, 'shards'), times(3, (2 * each) / 3));
    assert.equal(moves.length, (2 * each) / 3);
  }
});

test('standbys count toward the size of a node', () => {
  const { moves, after } = plan('abc', [...times(3, ['ab', 100]), ...times(3, ['ba', 100])]);
  assert.deepEqual([column(after, 'shards'), column(after, 'standbys')], [times(3, 2), times(3, 2)]);
  assert.equal(moves.length, 4);
});

test('a node that has only standbys comes to serve half of them', () => {
  const { after } = plan('ab', times(4, ['ab', 100]));
  assert.deepEqual(column(after, 'shards'), [2, 2]);
});

test('an idle cluster goes by size, and not by the number of shards', () => {
  const { after } = plan('ab', [
    ['a', 900],
    ['a', 300],
    ['b', 300],
    ['b', 300],
  ]);
  assert.deepEqual(column(after, 'bytes', 1e6), [900, 900]);
});

test('two shards change places when no single move helps', () => {
  const { after } = plan('ab', [
    ['a', 600],
    ['a', 500],
    ['b', 400],
    ['b', 300],
  ]);
  assert.deepEqual(column(after, 'bytes', 1e6), [900, 900]);
});

test('two hot shards are parted, and the sizes stay even', () => {
  const { after } = plan('ab', [...times(2, ['a', 100, 0.4]), ...times(2, ['b', 100, 0.01])]);
  assert.deepEqual([column(after, 'load', 0.01), column(after, 'bytes', 1e6)], [times(2, 41), times(2, 200)]);
});

test('nothing moves for the sake of noise, or where it cannot help', () => {
  const random = new SimulatedRandom(1, 'noise');
  for (let trial = 0; trial < 200; trial++) {
    const rows = [...'aaabbbcc'].map((node) => [node, random.between(97, 103), random.between(0.09, 0.11)]);
    assert.deepEqual(plan('abc', rows).moves, []);
  }
  assert.deepEqual(plan('abc', [['a', 100, 0.9]]).moves, []);
  assert.deepEqual(plan('a', times(3, ['a', 100])).moves, []);
});

test('any plan keeps every copy, keeps the copies apart, and leaves nothing for a second plan', () => {
  let planned = 0;
  for (let seed = 1; seed <= 300; seed++) {
    const random = new SimulatedRandom(seed, 'plans');
    const nodes = [...'abcdef'].slice(0, random.integer(3, 6));
    const [copies, load] = [random.integer(1, 3), random.pick([0, 0.01, 0.3])];
    const row = () => [random.sample(nodes, copies), random.pick([0, 10, 1000]), random.between(0, load)];
    const shards = shardsOf(Array.from({ length: random.integer(1, 20) }, row));
    const { moves } = planMoves(nodes, shards);
    for (const { to } of moves) assert.equal(new Set([to.node, ...to.standbys]).size, copies, `seed ${seed}`);
    assert.deepEqual(planMoves(nodes, applied(shards, moves)).moves, [], `seed ${seed}`);
    planned += moves.length;
  }
  assert.ok(planned > 300);
});
