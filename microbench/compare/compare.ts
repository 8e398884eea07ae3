// `sprintdb compare`: runs the experiments in each profile, on one cluster for each mode and setting of the disk.

import { describeMachine } from '../../src/tools/harness/figures.js';
import { say, update } from '../../src/tools/harness/progress.js';
import { type Defer, scoped } from '../../src/tools/harness/scoped.js';
import type { TestbedOptions } from '../../src/tools/harness/testbed.js';
import { PROCEDURES_MODULE } from '../../tpcc/sprint-system.js';
import { Laboratory } from '../laboratory.js';
import { type Disk, PROFILES, type Profile } from '../profiles.js';
import { Writes } from '../writes.js';
import { adviceOn } from './advice.js';
import type { Cell, Comparison, Findings, Plan } from './comparison.js';
import {
  type Bench,
  costOfCommit,
  inTurn,
  latencyWithDelay,
  throughputAtBound,
  together,
  tpccCurve,
} from './experiments.js';

export interface CompareOptions {
  /** For the coordinated mode. */
  readonly consensus?: TestbedOptions['consensus'];
}

export async function runComparison(plan: Plan, options: CompareOptions = {}): Promise<Comparison> {
  const profiles = await inOrder(plan.profiles, (profile) => measure(profile, plan, options));
  const { consensus = 'paxos' } = options;
  return { machine: describeMachine(), consensus, plan, profiles, advice: adviceOn(profiles, plan) };
}

async function measure(profile: Profile, plan: Plan, options: CompareOptions): Promise<Findings> {
  say(`Profile ${profile}: ${PROFILES[profile].description}`);
  const throughput: Cell[] = [];
  let findings: Findings = { profile, throughput, tpcc: [], costs: [], delays: [] };
  for (const disk of plan.disks) {
    await scoped(async (defer) => {
      const bench = await setUp(defer, profile, disk, plan, options);
      if (disk === 'on') {
        const costs = await inOrder(plan.participants, (participants) => costOfCommit(bench, participants));
        findings = {
          ...findings,
          costs,
          delays: await inOrder(plan.delaysMs, (delayMs) => latencyWithDelay(bench, delayMs)),
        };
      }
      throughput.push(...(await inOrder(plan.sizes, (bytes) => throughputAtBound(bench, disk, bytes))));
      await together((mode) => bench.sides[mode].writes.verify());
      if (disk === 'on') findings = { ...findings, tpcc: await tpccCurve(bench) };
    });
  }
  return findings;
}

/** Each shard has a data node to itself, as in the paper: shards that shared one would share their messages too. */
async function setUp(defer: Defer, profile: Profile, disk: Disk, plan: Plan, options: CompareOptions): Promise<Bench> {
  const label = `${profile}, disk ${disk}`;
  update(`${label}: starting two clusters`);
  const shards = Math.max(2, plan.scale.warehouses, ...plan.participants);
  const layout: TestbedOptions = { shards, dataNodes: shards, disk, procedures: PROCEDURES_MODULE.href };
  const sides = await inTurn(async (termination) => {
    const consensus = termination === 'coordinated' ? options.consensus : undefined;
    const laboratory = await Laboratory.start(defer, profile, { ...layout, termination, consensus });
    return { laboratory, writes: await Writes.create(laboratory.testbed.db) };
  });
  await together(async (mode) => {
    const { laboratory, writes } = sides[mode];
    await writes.run({ bytes: 100, participants: 2 }, { clients: 16, seconds: plan.warmup });
    await writes.run({ bytes: 100, participants: 1 }, { clients: 16, seconds: plan.warmup });
    await laboratory.impose();
    await laboratory.observeIdle();
  });
  return { label, plan, sides };
}

async function inOrder<Item, Result>(items: readonly Item[], work: (item: Item) => Promise<Result>): Promise<Result[]> {
  const results = [];
  for (const item of items) results.push(await work(item));
  return results;
}
