import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CLUSTER_PROTOCOLS } from '#src/multicast/multicast.js';
import { randomRun } from './random-run.js';

for (const protocol of CLUSTER_PROTOCOLS) {
  test(`${protocol} keeps its order through crashes, leader changes and loss`, async () => {
    const { findings, deliveries } = await randomRun(protocol, 6);
    assert.deepEqual(findings, []);
    assert.ok(deliveries > 100);
  });
}
