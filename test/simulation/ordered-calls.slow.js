import assert from 'node:assert/strict';
import { test } from 'node:test';
import { describeFailure, simulate } from './simulation.js';

test('a few seeds pass with ordered calls, which abort and fall back', async () => {
  const reached = new Set();
  const missed = () => ['ordered_calls', 'ordered_aborts', 'ordered_fallbacks'].filter((path) => !reached.has(path));
  for (let seed = 1; seed <= (missed().length > 0 ? 20 : 3); seed++) {
    const kind = { seed, termination: 'coordinated', multicast: 'sequencer' };
    const { error, counts } = await simulate(kind);
    if (error) assert.fail(describeFailure(kind, error));
    for (const path of Object.keys(counts)) reached.add(path);
  }
  assert.deepEqual(missed(), []);
});
