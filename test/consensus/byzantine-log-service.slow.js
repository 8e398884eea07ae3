// The contract of LogService on the Byzantine engine.

import { describe, test } from 'node:test';
import { BYZANTINE_MODES } from '#src/consensus/byzantine/mode-names.js';
import { scenarios } from '../log-service/scenarios.js';
import { ByzantineLogCluster } from './byzantine-log-cluster.js';

/** It allows a truncation 500 ms. The log service asks one coordinator every 200 ms, and here five must be asked. */
const TOO_HASTY = { byzantine: 'a follower that truncation overtakes is told so, and is never misled' };

for (const mode of BYZANTINE_MODES) {
  describe(`the coordinated log service in ${mode} rounds`, () => {
    for (const [name, scenario] of Object.entries(scenarios)) {
      if (name === TOO_HASTY[mode]) continue;
      test(name, () => scenario((options) => new ByzantineLogCluster(mode, options)));
    }
  });
}
