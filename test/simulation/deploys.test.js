import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { DEPLOY_BUGS, DEPLOYS_MOSTLY } from './deploys.js';
import { describeFailure, simulate } from './simulation.js';

for (const termination of TERMINATIONS) {
  test(`${termination}: under faults, no transaction mixes versions or runs one that has been replaced`, async () => {
    let stamps = 0;
    for (let seed = 1; seed <= 2 || (stamps === 0 && seed <= 20); seed++) {
      const { error, counts } = await simulate({ seed, termination, overrides: DEPLOYS_MOSTLY });
      if (error) assert.fail(describeFailure({ seed, termination }, error));
      stamps += counts['stamps after a deploy'] ?? 0;
    }
    assert.ok(stamps > 0);
  });
}

for (const bug of Object.keys(DEPLOY_BUGS)) {
  test(`random seeds fail if we ${bug}`, async () => {
    let error;
    for (let seed = 1; seed <= 100 && !/^Violation/.test(error); seed++)
      ({ error } = await simulate({ seed, termination: 'coordinated', bug }));
    assert.match(String(error), /^Violation: deploys/);
  });
}
