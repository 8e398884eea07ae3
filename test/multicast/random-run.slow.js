import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MULTICAST_PROTOCOLS } from '#src/multicast/multicast.js';
import { BUGS, withBug } from './planted-bugs.js';
import { randomRun } from './random-run.js';

const MAX_SEEDS = 40;

for (const protocol of MULTICAST_PROTOCOLS) {
  test(`${protocol} keeps its order in one to four groups`, async () => {
    for (let seed = 1; seed <= 5; seed++)
      assert.deepEqual((await randomRun(protocol, seed)).findings, [], `seed ${seed}`);
  });

  test(`the checker notices if ${protocol} ${BUGS[protocol].what}`, async (t) => {
    for (let seed = 1; seed <= MAX_SEEDS; seed++) {
      const { findings } = await withBug(BUGS[protocol], () => randomRun(protocol, seed, { groups: 3 }));
      if (findings.length === 0) continue;
      t.diagnostic(`seed ${seed}: ${findings[0]}`);
      assert.deepEqual((await randomRun(protocol, seed, { groups: 3 })).findings, []);
      return;
    }
    assert.fail(`${MAX_SEEDS} seeds passed`);
  });
}
