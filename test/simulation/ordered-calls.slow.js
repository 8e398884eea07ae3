import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CLUSTER_PROTOCOLS } from '#src/multicast/multicast.js';
import { contend } from './hot-keys.js';
import { describeFailure, simulate } from './simulation.js';

for (const multicast of CLUSTER_PROTOCOLS) {
  test(`${multicast}: on a few hot keys in three groups, ordered calls never abort`, async () => {
    const counts = await contend({ multicast, groups: 3, shards: 3 });
    assert.deepEqual(counts, { aborts: 0, ordered_calls: 96, ordered_fallbacks: 0 });
  });
}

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
