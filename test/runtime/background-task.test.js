import assert from 'node:assert/strict';
import os, { getPriority } from 'node:os';
import { test } from 'node:test';
import { createProcessRuntime } from '#src/runtime/process/process-runtime.js';
import { RealClock } from '#src/runtime/process/real-clock.js';
import { WorkQueue } from '#src/runtime/process/work-queue.js';

test('a background task runs at a lower priority, unless the machine is overloaded', async (t) => {
  const runtime = createProcessRuntime({ clock: new RealClock(new WorkQueue()), network: { close() {} } });
  const keepAlive = setInterval(() => {}, 1000);
  t.after(() => runtime.close().then(() => clearInterval(keepAlive)));
  const priorityOf = (background) =>
    new Promise((resolve) => runtime.offload({ module: 'node:os', name: 'getPriority', background }, 0, resolve));
  const loadavg = t.mock.method(os, 'loadavg', () => [0, 0, 0]);
  const usual = getPriority();
  assert.equal(await priorityOf(true), process.platform === 'linux' ? Math.min(usual + 10, 19) : usual);
  assert.equal(await priorityOf(false), usual);
  assert.equal(getPriority(), usual);
  loadavg.mock.mockImplementation(() => [5 * os.availableParallelism(), 0, 0]);
  assert.equal(await priorityOf(true), usual);
});
