// How the rate of writes grows with the number of log groups, when the log is the bottleneck: under the profile 2006,
// each write fills an instance, and each instance takes a slow sync. All groups share this machine's processors, so the
// table shows how busy those are, and has a second disk that is slow enough to leave them time.

import { availableParallelism } from 'node:os';
import { InstrumentedCluster } from '../../../microbench/instrumented-cluster.js';
import { PROFILES } from '../../../microbench/profiles.js';
import { WriteWorkload } from '../../../microbench/writes.js';
import { figure, type Spread, spreadOf, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { type Defer, scoped } from '../../../src/tools/harness/scoped.js';
import type { Settings } from '../race.js';

const GROUPS = [1, 2, 4];
const SHARDS = 4;
const BYTES = 7000;
const WARMUP_SECONDS = 3;
const SLOW_SYNC_MS = 20;
const LOADS = [
  { instanceSyncMs: SLOW_SYNC_MS, participants: 1 },
  { instanceSyncMs: SLOW_SYNC_MS, participants: 2 },
  { instanceSyncMs: PROFILES[2006].instanceSyncMs, participants: 1 },
];

interface Result {
  readonly rate: Spread;
  /** The share of the machine's processor time that the nodes used. */
  readonly busyShare: number;
}

export async function groupsSection({ seconds, repeats, clients = 32 }: Settings): Promise<string[]> {
  const results: Result[][] = [];
  for (const groups of GROUPS)
    results.push(await scoped((defer) => measure(defer, groups, { seconds, repeats, clients })));
  const rows = LOADS.flatMap(({ instanceSyncMs, participants }, load) => {
    const measured = results.flatMap((ofGroups) => ofGroups[load] ?? []);
    return measured.map(({ rate, busyShare }, index) => [
      ...[instanceSyncMs, participants, GROUPS[index]].map(String),
      withSpread(rate),
      (rate.median / (measured[0]?.rate.median ?? 1)).toFixed(2),
      (100 * busyShare).toFixed(0),
    ]);
  });
  return [
    `${clients} clients write ${figure(BYTES)} bytes to each shard of a transaction, on ${SHARDS} shards. ` +
      `A proposal has at most ${figure(PROFILES[2006].maxProposalBytes)} bytes, and each takes an emulated sync of its own.`,
    table([
      [
        'Sync ms',
        'Shards in a transaction',
        'Log groups',
        'Transactions/s',
        'Times one group',
        "Nodes' CPU, % of the machine",
      ],
      ...rows,
    ]),
  ];
}

async function measure(
  defer: Defer,
  groups: number,
  { seconds, repeats, clients }: { seconds: number; repeats: number; clients: number },
): Promise<Result[]> {
  const cluster = await InstrumentedCluster.start(defer, '2006', { groups, shards: SHARDS });
  const writes = await WriteWorkload.create(cluster.testbed.db);
  await cluster.applyConditions();
  await writes.run({ bytes: BYTES, participants: 1 }, { clients, seconds: Math.min(seconds, WARMUP_SECONDS) });
  const results: Result[] = [];
  for (const { instanceSyncMs, participants } of LOADS) {
    await cluster.applyConditions({ instanceSyncMs });
    const runs = [];
    while (runs.length < repeats)
      runs.push(await cluster.observe(() => writes.run({ bytes: BYTES, participants }, { clients, seconds })));
    const busyCores = spreadOf(runs.map(({ tps, perTransaction }) => (tps * perTransaction.cpuMicroseconds) / 1e6));
    const rate = spreadOf(runs.map(({ tps }) => tps));
    results.push({ rate, busyShare: busyCores.median / availableParallelism() });
    say(
      `Groups ${groups}, sync ${instanceSyncMs} ms, shards in a transaction ${participants}: ${withSpread(rate)} a second`,
    );
  }
  await writes.verify();
  return results;
}
