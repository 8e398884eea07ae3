import assert from 'node:assert/strict';
import { test } from 'node:test';
import { GROUP_BUGS } from './group-bugs.js';
import { simulate } from './simulation.js';

for (const bug of Object.keys(GROUP_BUGS)) {
  test(`random seeds on three groups catch ${bug}`, async () => {
    const isCaught = /^Violation: (?!progress)/;
    let error;
    for (let seed = 1; seed <= 200 && !isCaught.test(error); seed++) {
      ({ error } = await simulate({ seed, termination: 'coordinated', groups: 3, bug }));
    }
    assert.match(String(error), isCaught);
  });
}
