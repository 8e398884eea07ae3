import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { describeFailure, simulate } from './simulation.js';

const FEWEST_SEEDS = 5;
const MOST_SEEDS = 12;
const PATHS = ['commits', 'aborts', 'lock_waits', 'checkpoints', 'leader_elections', 'decisions compared'];

for (const termination of TERMINATIONS) {
  test(`${termination}: a few seeds pass, and reach the paths that they are meant to`, async () => {
    const reached = new Set();
    const missed = () => PATHS.filter((path) => !reached.has(path));
    for (let seed = 1; seed <= (missed().length > 0 ? MOST_SEEDS : FEWEST_SEEDS); seed++) {
      const { error, counts } = await simulate({ seed, termination });
      if (error) assert.fail(describeFailure({ seed, termination }, error));
      for (const path of Object.keys(counts)) reached.add(path);
    }
    assert.deepEqual(missed(), []);
  });

  test(`${termination}: a seed run twice gives the same trace, and another seed another`, async () => {
    const run = (seed) => simulate({ seed, termination, overrides: { validate: true, checkpointBytes: 2000 } });
    const [first, other, again] = [await run(1), await run(2), await run(1)];
    assert.deepEqual(again, first);
    assert.notEqual(other.traceHash, first.traceHash);
  });

  // Most seeds meet these bugs, so no lucky one is needed. `npm run simulate -- --plant` tries any other.
  for (const bug of ['run-a-retry-twice', 'release-locks-early', 'cancel-a-sent-one-shot-at-once']) {
    test(`${termination}: random seeds fail if we ${bug}`, async () => {
      // A bug may also make SQLite refuse a statement, which would not show that a checker works.
      const isCaught = /^(Violation|InvariantError)/;
      let error;
      for (let seed = 1; seed <= 50 && !isCaught.test(error); seed++)
        ({ error } = await simulate({ seed, termination, bug }));
      assert.match(String(error), isCaught);
    });
  }
}
