// How the rate of writes grows with the number of log groups, when the log is the bottleneck: under the profile 2006,
// each write fills an instance, and each instance takes a slow sync.

import { InstrumentedCluster } from '../../../microbench/instrumented-cluster.js';
import { PROFILES } from '../../../microbench/profiles.js';
import { WriteWorkload } from '../../../microbench/writes.js';
import { figure, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { scoped } from '../../../src/tools/harness/scoped.js';
import type { Settings } from '../race.js';

const GROUPS = [1, 2, 4];
const SHARDS = 4;
const BYTES = 7000;
const WARMUP_SECONDS = 3;

export async function groupsSection({ seconds, repeats, clients = 32 }: Settings): Promise<string[]> {
  const rows = [];
  let baseline: number[] | undefined;
  for (const groups of GROUPS) {
    const rates = await scoped(async (defer) => {
      const cluster = await InstrumentedCluster.start(defer, '2006', { groups, shards: SHARDS });
      const writes = await WriteWorkload.create(cluster.testbed.db);
      await cluster.applyConditions();
      await writes.run({ bytes: BYTES, participants: 1 }, { clients, seconds: Math.min(seconds, WARMUP_SECONDS) });
      const measured = [];
      for (const participants of [1, 2]) {
        const runs = [];
        while (runs.length < repeats)
          runs.push((await writes.run({ bytes: BYTES, participants }, { clients, seconds })).tps);
        measured.push(spreadOf(runs));
        say(`Groups ${groups}, shards in a transaction ${participants}: ${runs.map(figure).join(', ')} a second`);
      }
      await writes.verify();
      return measured;
    });
    baseline ??= rates.map(({ median }) => median);
    const cells = rates.flatMap((rate, index) => [
      withSpread(rate),
      (rate.median / (baseline?.[index] ?? 1)).toFixed(2),
    ]);
    rows.push([`${groups}`, ...cells]);
  }
  return [
    `${clients} clients write ${figure(BYTES)} bytes to each shard of a transaction, on ${SHARDS} shards, under ${PROFILES[2006].description}.`,
    table([
      ['Log groups', 'One shard, a second', 'Times one group', 'Two shards, a second', 'Times one group'],
      ...rows,
    ]),
  ];
}
