// Implements `sprintdb compare`. For each profile, with the disk on and off, it starts one cluster for each termination
// mode and runs the experiments on both.

import { describeMachine } from '../../src/tools/harness/figures.js';
import { say, update } from '../../src/tools/harness/progress.js';
import { type Defer, scoped } from '../../src/tools/harness/scoped.js';
import type { TestbedOptions } from '../../src/tools/harness/testbed.js';
import { PROCEDURES_MODULE } from '../../tpcc/sprint-system.js';
import { InstrumentedCluster } from '../instrumented-cluster.js';
import { type DiskMode, PROFILES, type Profile } from '../profiles.js';
import { WriteWorkload } from '../writes.js';
import { adviceOn } from './advice.js';
import type { Cell, Comparison, Plan, ProfileResults } from './comparison.js';
import {
  type Bench,
  bothModesAtOnce,
  costOfCommit,
  eachMode,
  latencyWithDelay,
  throughputAtBound,
  tpccCurve,
} from './experiments.js';
import { sampleBusyShare, warningsOn } from './noise.js';

export interface CompareOptions {
  /** The consensus engine of the coordinated mode. */
  readonly consensus?: TestbedOptions['consensus'];
}

export async function runComparison(plan: Plan, options: CompareOptions = {}): Promise<Comparison> {
  let busyShare = await sampleBusyShare();
  for (const warning of warningsOn(plan, busyShare)) say(warning);
  const profiles = await inOrder(plan.profiles, (profile) =>
    measure(profile, plan, options, async () => {
      busyShare = Math.max(busyShare, await sampleBusyShare());
    }),
  );
  const { consensus = 'paxos' } = options;
  const warnings = warningsOn(plan, busyShare);
  const advice = adviceOn(profiles, { boundMs: plan.boundMs, isTentative: warnings.length > 0 });
  return { machine: describeMachine(), consensus, plan, profiles, warnings, advice };
}

/** `afterClusters` runs each time that a pair of clusters has stopped. */
async function measure(
  profile: Profile,
  plan: Plan,
  options: CompareOptions,
  afterClusters: () => Promise<void>,
): Promise<ProfileResults> {
  say(`Profile ${profile}: ${PROFILES[profile].description}`);
  const throughput: Cell[] = [];
  let results: ProfileResults = { profile, throughput, tpcc: [], costs: [], delays: [] };
  for (const disk of plan.disks) {
    await scoped(async (defer) => {
      const bench = await setUp(defer, profile, disk, plan, options);
      if (disk === 'on') {
        const costs = await inOrder(plan.participants, (participants) => costOfCommit(bench, participants));
        results = {
          ...results,
          costs,
          delays: await inOrder(plan.delaysMs, (delayMs) => latencyWithDelay(bench, delayMs)),
        };
      }
      throughput.push(...(await inOrder(plan.sizes, (bytes) => throughputAtBound(bench, disk, bytes))));
      await bothModesAtOnce((mode) => bench.sides[mode].writes.verify());
      if (disk === 'on') results = { ...results, tpcc: await tpccCurve(bench) };
    });
    await afterClusters();
  }
  return results;
}

/**
 * Each shard gets a data node of its own, as in the paper. Shards on one node would share messages, and skew the
 * counts.
 */
async function setUp(
  defer: Defer,
  profile: Profile,
  disk: DiskMode,
  plan: Plan,
  options: CompareOptions,
): Promise<Bench> {
  const label = `${profile}, disk ${disk}`;
  update(`${label}: starting two clusters`);
  const shards = Math.max(2, plan.scale.warehouses, ...plan.participants);
  const layout: TestbedOptions = { shards, dataNodes: shards, disk, procedures: PROCEDURES_MODULE.href };
  const sides = await eachMode(async (termination) => {
    const consensus = termination === 'coordinated' ? options.consensus : undefined;
    const cluster = await InstrumentedCluster.start(defer, profile, { ...layout, termination, consensus });
    return { cluster, writes: await WriteWorkload.create(cluster.testbed.db) };
  });
  await bothModesAtOnce(async (mode) => {
    const { cluster, writes } = sides[mode];
    await writes.run({ bytes: 100, participants: 2 }, { clients: 16, seconds: plan.warmup });
    await writes.run({ bytes: 100, participants: 1 }, { clients: 16, seconds: plan.warmup });
    await cluster.applyConditions();
    await cluster.observeIdle();
  });
  return { label, plan, sides };
}

async function inOrder<Item, Result>(items: readonly Item[], work: (item: Item) => Promise<Result>): Promise<Result[]> {
  const results = [];
  for (const item of items) results.push(await work(item));
  return results;
}
