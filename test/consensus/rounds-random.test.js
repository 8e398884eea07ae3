import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PLANNED_MODES } from './rounds-cluster.js';
import { randomRun } from './rounds-random-run.js';

const FEWEST_SEEDS = 3;
const MOST_SEEDS = 20;
const PATHS = ['rounds_planned', 'consensus_settlements', 'log_node_rejoins', 'frontiers', 'reads', 'floors'];

for (const mode of PLANNED_MODES) {
  test(`${mode}: decisions agree and last through collisions, duels, crashes and lost disks`, async () => {
    const reached = new Set();
    const missed = () => PATHS.filter((path) => !reached.has(path));
    for (let seed = 1; seed <= (missed().length > 0 ? MOST_SEEDS : FEWEST_SEEDS); seed++) {
      for (const path of Object.keys(await randomRun(mode, seed))) reached.add(path);
    }
    assert.deepEqual(missed(), []);
  });
}
