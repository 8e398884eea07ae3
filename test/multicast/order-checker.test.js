import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OrderChecker } from './order-checker.js';

const GROUPS = [['g0'], ['g1'], ['g2']];
const messageTo = (number, shards, keys = ['key']) => ({
  id: `message-${number};`,
  parts: shards.map((shard) => ({ shard, incarnation: 1, keys })),
});

/** `orders` has what each shard got. */
function checked(protocol, sent, orders) {
  const checker = new OrderChecker(protocol, GROUPS);
  for (const message of sent) checker.sent('client', message);
  for (const [shard, order] of orders.entries()) for (const message of order) checker.delivered(shard, 1, message);
  return checker;
}

test('the checker sees a cycle over three groups, of which no two disagree', () => {
  const sent = [messageTo(1, [0, 1]), messageTo(2, [1, 2]), messageTo(3, [2, 0])];
  const [a, b, c] = sent;
  const found = (first) => checked('basecast', sent, [first, [a, b], [b, c]]).violations();
  assert.deepEqual(found([a, c]), []);
  assert.deepEqual(found([c, a]), ['order: a cycle through message-2; message-3; message-1;']);
});

test('only generic multicast may deliver messages without a common key in opposite orders', () => {
  const found = (protocol, keys) => {
    const sent = [messageTo(1, [0, 1], [1]), messageTo(2, [0, 1], keys)];
    return checked(protocol, sent, [sent, sent.toReversed()]).violations().length;
  };
  assert.deepEqual([found('generic', ['1']), found('generic', [2, 1]), found('basecast', ['1'])], [0, 1, 1]);
});

test('the checker sees a message that is repeated, made up, changed or misdirected', () => {
  const message = messageTo(1, [0]);
  for (const orders of [[[message, message]], [[messageTo(2, [0])]], [[messageTo(1, [0], [])]], [[], [message]]]) {
    assert.match(checked('basecast', [message], orders).violations().join(), /^integrity/);
  }
});

test('a message is owed to all its shards if one got it or its client lives, unless they were replaced', () => {
  const message = messageTo(1, [0, 1]);
  const owed = (orders, incarnations, isAlive) =>
    checked('basecast', [message], orders).missing(incarnations, () => isAlive);
  assert.deepEqual(owed([[message]], [1, 1], false), ['agreement: shard 1 never got message-1;']);
  assert.equal(owed([], [1, 1], true).length, 2);
  assert.deepEqual([...owed([], [1, 1], false), ...owed([[message]], [1, 2], true)], []);
});

test('the checker sees a message in a group that it does not address, where genuineness is claimed', () => {
  const found = (protocol, shards) => {
    const message = messageTo(1, shards);
    const checker = checked(protocol, [message], []);
    checker.observe({ from: 'client', to: 'g0', service: 'multicast-submission', message: { envelope: { message } } });
    return checker.violations();
  };
  for (const protocol of ['basecast', 'tree'])
    assert.deepEqual(found(protocol, [1]), ['genuineness: group 0 saw message-1;']);
  assert.deepEqual([...found('basecast', [0, 1]), ...found('tree', [1, 2]), ...found('sequencer', [1])], []);
});
