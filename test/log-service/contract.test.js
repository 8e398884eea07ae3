import { describe, test } from 'node:test';
import { LogCluster, TERMINATIONS } from './log-cluster.js';
import { scenarios } from './scenarios.js';

for (const termination of TERMINATIONS) {
  describe(`the ${termination} log service`, () => {
    for (const [name, scenario] of Object.entries(scenarios)) {
      test(name, () => scenario((options) => new LogCluster(termination, options)));
    }
  });
}
