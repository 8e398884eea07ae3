import assert from 'node:assert/strict';
import { test } from 'node:test';
import { QueueBudget } from '#src/transaction-manager/requests/queue-budget.js';
import { SessionPool } from '#src/transaction-manager/requests/session-pool.js';

test('a request whose deadline has passed gets no session, even if its timer is late', async () => {
  const timers = new Set();
  let nowMs = 0;
  const clock = {
    nowMs: () => nowMs,
    after(_delayMs, fire) {
      timers.add(fire);
      return () => timers.delete(fire);
    },
  };
  const pool = new SessionPool({ clock, queueBudget: new QueueBudget() }, 'session', 1);
  const session = pool.take();
  const [overdue, patient] = [pool.wait(100, 0), pool.wait(1000, 0)];
  nowMs = 500;
  pool.release(session, true);
  for (const fire of timers) fire();
  await assert.rejects(overdue, { code: 'TIMEOUT' });
  assert.equal(await patient, session);
});
