import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LockManager } from '#src/resource-manager/locks/lock-manager.js';
import { READS_ALL, WRITES_ALL } from '#src/sql/analysis/lock-scope.js';

const on = (table, write, keys) => ({
  exclusive: false,
  tables: [{ table, keys, scope: write ? WRITES_ALL : READS_ALL }],
});
const SHARD = { exclusive: true, tables: [] };

/** Lockers are named by their age. A resumed one asks again for what it last asked for. */
function scene() {
  const events = [];
  const lockers = new Map();
  const locks = new LockManager({
    resume: (locker) => events.push(`${locks.acquire(locker, locker.request) ? 'grant' : 'wait'} ${locker.ageMs}`),
    wound: (locker) => events.includes(`wound ${locker.ageMs}`) || events.push(`wound ${locker.ageMs}`),
  });
  return {
    events,
    locks,
    ask(ageMs, request, oneShot = false) {
      if (!lockers.has(ageMs)) lockers.set(ageMs, { ageMs, client: 'c', oneShot });
      const granted = locks.acquire(Object.assign(lockers.get(ageMs), { request }), request);
      locks.wakeWaiters();
      return granted;
    },
    end(ageMs) {
      locks.release(lockers.get(ageMs));
      locks.wakeWaiters();
    },
  };
}

test('lock requests conflict when they share a row and one writes', () => {
  const cases = [
    [on('t', false, [1]), on('t', false, [1]), true],
    [on('t', true, [1]), on('t', true, [2]), true],
    [on('t', true, [1]), on('u', true, [1]), true],
    [on('t', false), on('t', false, [1]), true],
    [on('t', true, [1, 2]), on('t', false, [2, 3]), false],
    [on('t', false), on('t', true, [1]), false],
    [on('t', true), on('t', false, [1]), false],
    [{ exclusive: false, tables: [] }, SHARD, false],
  ];
  for (const [one, other, compatible] of cases) {
    for (const [first, second] of [
      [one, other],
      [other, one],
    ]) {
      const { ask, end, locks } = scene();
      ask(1, first);
      assert.equal(ask(2, second), compatible, JSON.stringify([first, second]));
      end(1);
      end(2);
      assert.ok(locks.isEmpty);
    }
  }
});

test('the younger waits, the older wounds, and waiters go by age', () => {
  const { ask, end, events } = scene();
  ask(2, on('t', true, [1]));
  ask(4, on('t', true, [1]));
  ask(3, on('t', true, [1]));
  assert.deepEqual(events, []);
  ask(1, on('t', true, [1]));
  for (const ageMs of [2, 1, 3]) end(ageMs);
  assert.deepEqual(events, ['wound 2', 'grant 1', 'grant 3', 'grant 4']);
});

test('a scan that has only younger holders left in its way keeps more of them out', () => {
  const { ask, end, events } = scene();
  ask(1, on('t', true, [1]));
  ask(2, on('t', false));
  assert.ok(ask(3, on('t', true, [3])));
  end(1);
  assert.ok(!ask(4, on('t', true, [4])));
  end(3);
  end(2);
  assert.deepEqual(events, ['wound 3', 'grant 2', 'grant 4']);
});

test('one-shot waiters go ahead of older ones, and leave no lock', () => {
  const { ask, end, events } = scene();
  ask(1, on('t', true, [1]));
  ask(2, on('t', true, [1]));
  ask(3, on('t', true, [1]), true);
  end(1);
  assert.deepEqual(events, ['grant 3', 'grant 2']);
});
