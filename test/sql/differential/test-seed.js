import assert from 'node:assert/strict';
import { test } from 'node:test';
import { play } from './run.js';
import { scenarioOf } from './scenario.js';

/** Declares the test of one generated scenario. `options` are those of `play`. */
export function testSeed(seed, way, options = {}) {
  const scenario = scenarioOf(seed);
  test(`seed ${seed} gives SQLite's answers on ${scenario.shards} shards with ${way.name}, and few refusals`, async () => {
    const { statements, refusals, failures } = await play(scenario, way, options);
    assert.deepEqual(
      failures.map(({ message }) => message),
      [],
    );
    assert.ok(refusals.length < 0.02 * statements, `${refusals.length} of ${statements} were refused`);
  });
}
