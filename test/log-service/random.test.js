import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TERMINATIONS } from './log-cluster.js';
import { randomRun } from './random-run.js';

for (const termination of TERMINATIONS) {
  test(`the ${termination} log service keeps its contract under random faults`, async () => {
    const seen = new Set();
    for (let seed = 1; seed <= 8; seed++) for (const name in await randomRun(termination, seed)) seen.add(name);
    for (const name of [
      'single-shard commit',
      'single-shard unheard',
      'multi-shard commit',
      'multi-shard abort',
      'multi-shard unheard',
    ]) {
      assert.ok(seen.has(name), `the runs include a ${name}`);
    }
  });
}
