import assert from 'node:assert/strict';
import { test } from 'node:test';
import { checkHistory } from './checker.js';
import { History } from './history.js';

/** Two transactions that overlap in time, and end as given. */
function overlapping(script, statuses = ['committed', 'committed']) {
  const history = new History();
  const attempts = [history.begin(), history.begin()];
  script(...attempts);
  for (const [index, attempt] of attempts.entries()) attempt.end(statuses[index]);
  return history;
}

const check = (history, lists) => checkHistory(history, new Map(Object.entries(lists)));

const anomalies = [
  ['G0', (a, b) => [a.append('x', 1).append('y', 2), b.append('x', 3).append('y', 4)], { x: [1, 3], y: [4, 2] }],
  ['G1a', (a, b) => [a.append('x', 1), b.read('x', [1])], {}, ['aborted', 'committed']],
  ['G1a', (a) => a.append('x', 1), { x: [1] }, ['aborted', 'committed']],
  ['G1a', (a, b) => [a.append('x', 1), b.longer('x', 0)], {}, ['aborted', 'answered']],
  ['G1b', (a, b) => [a.append('x', 1).append('x', 2), b.read('x', [1])], { x: [1, 2] }],
  ['G1c', (a, b) => [a.append('x', 1).read('y', [2]), b.append('y', 2).read('x', [1])], { x: [1], y: [2] }],
  ['G-single', (a, b) => [a.append('x', 1).append('y', 2), b.read('x', []).read('y', [2])], { x: [1], y: [2] }],
  ['G2', (a, b) => [a.read('x', []).append('y', 1), b.read('y', []).append('x', 2)], { x: [2], y: [1] }],
  ['duplicate', (a) => a.append('x', 1), { x: [1, 1] }],
  ['garbage', (a) => a.append('x', 1), { x: [1], y: [1] }],
  ['durability', (a) => a.append('x', 1), {}],
  ['atomicity', (a) => a.append('x', 1).append('y', 2), { x: [1] }, ['unknown', 'committed']],
  ['internal', (a) => a.append('x', 1).read('x', []), { x: [1] }],
  ['internal', (a) => a.append('x', 1).append('x', 2), { x: [2, 1] }],
  ['divergence', (a, b) => [a.append('x', 1), b.read('x', [1])], {}, ['unknown', 'committed']],
];

for (const [kind, script, lists, statuses] of anomalies) {
  test(`the checker finds ${kind} in ${script}`, () => {
    assert.throws(() => check(overlapping(script, statuses), lists), { kind });
  });
}

for (const status of ['committed', 'answered']) {
  test(`a stale read is found if it was ${status}, though it is serializable`, () => {
    const history = new History();
    history.begin().append('x', 1).end('committed');
    history.begin().read('y', []).end('committed');
    history.begin().read('x', []).end(status);
    assert.throws(() => check(history, { x: [1] }), { kind: 'real time' });
  });
}

test('a legal history passes, with provisional reads and outcomes that nobody learned', () => {
  const history = new History();
  const slow = history.begin();
  history.begin().append('x', 1).append('y', 2).read('x', [1]).end('committed');
  history.begin().append('x', 3).submit();
  history.begin().append('x', 4).submit();
  history.begin().read('x', []).read('y', [2]).append('y', 5).end('aborted');
  history.begin().append('x', 6).read('x', [1, 6]).end('answered');
  history.begin().longer('x', 1).end('answered');
  slow.read('x', []).read('y', []).end('committed');
  assert.doesNotThrow(() => check(history, { x: [1, 3], y: [2] }));
});
