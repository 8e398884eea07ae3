import { describe, test } from 'node:test';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { LogCluster, TERMINATIONS } from './log-cluster.js';
import { scenarios } from './scenarios.js';

for (const termination of TERMINATIONS) {
  describe(`the ${termination} log service`, () => {
    for (const [name, scenario] of Object.entries(scenarios)) {
      test(name, () => scenario((options) => new LogCluster(termination, options)));
    }
  });
}

for (const rounds of ROUNDS_MODES.filter((mode) => mode !== 'classic')) {
  describe(`the coordinated log service in ${rounds} rounds`, () => {
    for (const [name, scenario] of Object.entries(scenarios)) {
      test(name, () => scenario((options) => new LogCluster('coordinated', { rounds, ...options })));
    }
  });
}

describe('the coordinated log service on three log groups', () => {
  for (const [name, scenario] of Object.entries(scenarios)) {
    test(name, () => scenario((options) => new LogCluster('coordinated', { groups: 3, ...options })));
  }
});
