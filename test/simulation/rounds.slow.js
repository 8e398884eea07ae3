import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { describeFailure, simulate } from './simulation.js';

for (const [at, rounds] of PLANNED_MODES.entries()) {
  test(`${rounds}: two seeds of the whole cluster pass`, async () => {
    for (const seed of [2 * at + 1, 2 * at + 2]) {
      const run = { seed, termination: 'coordinated', rounds };
      const { error, counts } = await simulate(run);
      if (error) assert.fail(describeFailure(run, error));
      assert.ok(counts.rounds_planned > 0 && counts['decisions compared'] > 0);
    }
  });
}
