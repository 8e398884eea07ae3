// The random workload and its checkers must notice each bug. No test depends on a lucky seed: under
// the bug's mix a few seeds are enough, and many more are allowed.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BUGS, withBug } from './planted-bugs.js';
import { simulate } from './simulation.js';

const MAX_SEEDS = 150;

for (const [bug, { mix, termination = 'coordinated' }] of Object.entries(BUGS).filter(([, { mix }]) => mix)) {
  test(`the simulator catches the planted bug ${bug}`, async (t) => {
    for (let seed = 1; seed <= MAX_SEEDS; seed++) {
      const run = () => simulate({ seed, termination, overrides: mix });
      const { error } = await withBug(bug, run);
      if (error === undefined) continue;
      assert.match(error.name, /Violation|InvariantError/, error.stack);
      assert.ifError((await run()).error);
      return t.diagnostic(`seed ${seed}: ${error.message.slice(0, 100)}`);
    }
    assert.fail(`${MAX_SEEDS} seeds passed`);
  });
}
