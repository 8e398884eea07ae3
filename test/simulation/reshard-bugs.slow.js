import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RESHARD_BUGS } from './reshards.js';
import { simulate } from './simulation.js';

for (const bug of Object.keys(RESHARD_BUGS)) {
  test(`random seeds fail if we ${bug}`, async () => {
    const isCaught = /^Violation: (?!progress)/;
    let error;
    for (let seed = 1; seed <= 300 && !isCaught.test(error); seed++) {
      ({ error } = await simulate({ seed, termination: 'coordinated', bug }));
    }
    assert.match(String(error), isCaught);
  });
}
