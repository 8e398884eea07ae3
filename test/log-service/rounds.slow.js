// contract.test.js runs each mode with three acceptors on one site. This runs the other shapes, and random faults.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { FIVE_LOG_NODES, LogCluster, THREE_SITES } from './log-cluster.js';
import { randomRun } from './random-run.js';
import { scenarios } from './scenarios.js';

const FIVE = { 'five acceptors on three sites': { members: FIVE_LOG_NODES, sites: THREE_SITES } };
/** Only modes with lanes look at sites. */
const WITH_LANES = { ...FIVE, 'three acceptors on three sites': { sites: THREE_SITES } };

for (const rounds of PLANNED_MODES) {
  for (const [shape, layout] of Object.entries(['collision-fast', 'groups'].includes(rounds) ? WITH_LANES : FIVE)) {
    describe(`the coordinated log service in ${rounds} rounds, with ${shape}`, () => {
      for (const [name, scenario] of Object.entries(scenarios)) {
        test(name, () => scenario((options) => new LogCluster('coordinated', { rounds, ...layout, ...options })));
      }
    });
  }

  test(`the log service keeps its contract under random faults in ${rounds} rounds`, async () => {
    const seen = new Set();
    for (const seed of [3, 4]) for (const name in await randomRun(rounds, seed)) seen.add(name);
    for (const name of ['rounds_planned', 'single-shard commit', 'multi-shard commit']) assert.ok(seen.has(name), name);
  });
}
