import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { describeFailure, simulate } from './simulation.js';

for (const [at, rounds] of PLANNED_MODES.entries()) {
  test(`${rounds}: a seed of the whole cluster passes`, async () => {
    const run = { seed: 2 * at + 1, termination: 'coordinated', rounds };
    const { error, counts } = await simulate(run);
    if (error) assert.fail(describeFailure(run, error));
    assert.ok(counts.rounds_planned > 0 && counts['decisions compared'] > 0);
  });
}
