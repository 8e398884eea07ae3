// Races for unique values, and between parents and children, across shards and under crashes.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { racesOnly } from './mix.js';
import { CONSTRAINT_BUGS } from './planted-bugs.js';
import { REFERENCES } from './races.js';
import { simulate } from './simulation.js';

for (const [first, termination] of TERMINATIONS.entries()) {
  test(`${termination}: races under crashes leave no duplicate and no orphan, and a freed value can be taken`, async () => {
    const reached = new Set();
    for (const [index, reference] of REFERENCES.entries()) {
      const [seed, teamKey] = [index + 1, ['id', 'region'][(first + index) % 2]];
      const mix = racesOnly({ reference, teamKey, subjects: { names: 1, teams: 1 } });
      const { error, counts } = await simulate({
        seed,
        termination,
        overrides: { ...mix, faults: { crash: 2, clientCrash: 1 } },
      });
      if (error) assert.fail(error);
      for (const [path, count] of Object.entries(counts)) if (count > 0) reached.add(path);
    }
    const paths = ['fault crash', 'lock_waits', 'races lost for names', 'races lost for teams'];
    assert.deepEqual(
      paths.filter((path) => !reached.has(path)),
      [],
    );
  });

  for (const bug of Object.keys(CONSTRAINT_BUGS)) {
    test(`${termination}: the races fail if we ${bug}`, async () => {
      // Some seeds fail sooner, because the log no longer replays. That would not show that the checker works.
      const caught = /^Violation: (constraints|orphan|integrity)/;
      let error;
      for (let seed = 1; seed <= 50 && !caught.test(error); seed++)
        ({ error } = await simulate({ seed, termination, bug }));
      assert.match(String(error), caught);
    });
  }
}
