import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withBug } from '../simulation/planted-bugs.js';
import { Scene } from '../simulation/scene.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { SCENARIOS } from './scenarios.js';

for (const { rule, name, bug: bugs, options, play } of SCENARIOS) {
  for (const termination of TERMINATIONS) {
    const bug = typeof bugs === 'string' ? bugs : bugs?.[termination];
    const run = () => Scene.play({ termination, ...options }, play);
    test(`rule ${rule}, ${termination}: ${name}${bug ? `, unless we ${bug}` : ''}`, async (t) => {
      await run();
      if (bug)
        await assert.rejects(withBug(bug, run), (e) => {
          t.diagnostic(e.message.slice(0, 150));
          return /Violation|AssertionError|InvariantError|No progress/.test(e);
        });
    });
  }
}
