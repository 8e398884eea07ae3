// The ten rules of docs/architecture.md, as clients would meet them. A scenario scripts one ordering in a
// whole cluster, whose history is then checked. It must pass, and must fail with each of its `bugs` planted.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { appliesTo, RULE_BUGS, withBug } from '../simulation/planted-bugs.js';
import { Scene } from '../simulation/scene.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { COMMIT_SCENARIOS } from './commit-scenarios.js';
import { RECOVERY_SCENARIOS } from './recovery-scenarios.js';
import { RELEASE_SCENARIOS } from './release-scenarios.js';

const SCENARIOS = [...COMMIT_SCENARIOS, ...RELEASE_SCENARIOS, ...RECOVERY_SCENARIOS].sort((a, b) => a.rule - b.rule);
/** Any other error would only show that the patch no longer fits the code. */
const VERDICT = /^(Violation|AssertionError|InvariantError|Error: No progress)/;

for (const { rule, name, bugs, options, play } of SCENARIOS) {
  for (const termination of TERMINATIONS) {
    test(`rule ${rule}, ${termination}: ${name}`, async (t) => {
      const run = () => Scene.play({ termination, ...options }, play);
      await run();
      for (const bug of bugs.filter((each) => appliesTo(each, termination))) {
        await t.test(`it fails if we ${bug}`, () => assert.rejects(withBug(bug, run), VERDICT));
      }
    });
  }
}

test('every rule is broken by a planted bug in both terminations, and every such bug has a scenario', () => {
  for (const termination of TERMINATIONS) {
    const broken = SCENARIOS.filter(({ bugs }) => bugs.some((bug) => appliesTo(bug, termination)));
    assert.deepEqual([...new Set(broken.map(({ rule }) => rule))], [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
  }
  assert.deepEqual(new Set(SCENARIOS.flatMap(({ bugs }) => bugs)), new Set(Object.keys(RULE_BUGS)));
});
