// Measures one scenario on a cluster that runs one mode of rounds.

import { setTimeout as sleep } from 'node:timers/promises';
import { spreadOf, sum } from '../../../src/tools/harness/figures.js';
import { countsOf, withShares } from '../../../src/tools/harness/rounds.js';
import type { Conditions } from '../../emulation.js';
import { type InstrumentedCluster, type Observation, trafficOf } from '../../instrumented-cluster.js';
import type { Shape, WriteLoad, WriteWorkload } from '../../writes.js';
import { measureSteps } from '../steps.js';
import type { Result, RoundsPlan, Scenario } from './comparison.js';

export const WRITE: Shape = { bytes: 100, participants: 1 };
/** The client's request and its answer. On three sites they are local, and so are not delayed. */
const CLIENT_STEPS = 2;
const BEFORE_FREEZE_SECONDS = 0.3;
/** A mode that has not left its fallback after this long is measured as it is, and its share of fallback shows that. */
const SETTLE_MS = 10_000;
const POLL_MS = 50;

export interface RoundsBench {
  readonly plan: RoundsPlan;
  readonly cluster: InstrumentedCluster;
  readonly writes: WriteWorkload;
}

type Clients = Required<Pick<WriteLoad, 'clients' | 'busyShards'>>;

export async function measureScenario(bench: RoundsBench, scenario: Scenario): Promise<Result> {
  const { plan, cluster, writes } = bench;
  const { leader, shards } = await settle(bench);
  const busyShards = shards.slice(0, scenario.busyShards);
  const clients = { busyShards, clients: scenario.clientsPerShard * busyShards.length };
  const observed: (Observation & { readonly medianMs: number })[] = [];
  const run = async (): Promise<number> => {
    const latenciesMs: number[] = [];
    const onCommit = (shard: number, latencyMs: number): unknown =>
      shard === busyShards[0] && latenciesMs.push(latencyMs);
    const observation = await cluster.observe(() => writes.run(WRITE, { ...clients, seconds: plan.seconds, onCommit }));
    const medianMs = spreadOf(latenciesMs).median;
    observed.push({ ...observation, medianMs });
    return medianMs;
  };

  const usual: Partial<Conditions> = { siteDelayMs: plan.siteDelayMs };
  await cluster.applyConditions(usual);
  for (let repeat = 0; repeat < plan.repeats; repeat++) await run();
  const spread = (read: (run: (typeof observed)[number]) => number): Result['tps'] => spreadOf(observed.map(read));
  const figures = {
    tps: spread(({ tps }) => tps),
    latencyMs: spread(({ medianMs }) => medianMs),
    perTransaction: trafficOf((key) => spread(({ perTransaction }) => perTransaction[key]).median),
  };

  const latencyAt = async (delayMs: number): Promise<number> => {
    await cluster.applyConditions(scenario.sites === 1 ? { linkDelayMs: delayMs } : { siteDelayMs: delayMs });
    return run();
  };
  const special =
    scenario.measures === 'steps'
      ? { steps: await measureSteps(scenario.sites === 1 ? CLIENT_STEPS : 0, latencyAt) }
      : { gapMs: await gapWhileFrozen(bench, clients, leader) };
  const decisions = withShares(countsOf((kind) => sum(observed.map((run) => run.decisions[kind]))));
  return { ...figures, decisions, ...special };
}

/** Waits until the cluster is whole and uses its own mode. Returns the shards with those at the leader's site last. */
async function settle({ cluster }: RoundsBench): Promise<{ leader: string; shards: number[] }> {
  const { db, topology } = cluster.testbed;
  await cluster.testbed.cluster.ready();
  for (const startMs = performance.now(); ; await sleep(POLL_MS)) {
    const { leader, shards, fallback } = await db.status();
    const isLate = performance.now() - startMs > SETTLE_MS;
    if (leader === null && isLate) throw new Error('The cluster has no leader.');
    if (leader === null || (fallback !== undefined && !isLate)) continue;
    const isNear = ({ node }: (typeof shards)[number]): number =>
      Number(topology.sites?.[node ?? ''] === topology.sites?.[leader]);
    return { leader, shards: shards.toSorted((first, second) => isNear(first) - isNear(second)).map(({ id }) => id) };
  }
}

async function gapWhileFrozen(
  { plan, cluster, writes }: RoundsBench,
  clients: Clients,
  leader: string,
): Promise<number> {
  const { cluster: processes } = cluster.testbed;
  const lastCommitMs = new Map<number, number>();
  let isFrozen = false;
  let longestMs = 0;
  const startMs = performance.now();
  const onCommit = (shard: number): void => {
    const nowMs = performance.now();
    if (isFrozen) longestMs = Math.max(longestMs, nowMs - (lastCommitMs.get(shard) ?? startMs));
    lastCommitMs.set(shard, nowMs);
  };
  const freeze = async (): Promise<void> => {
    await sleep(1000 * BEFORE_FREEZE_SECONDS);
    processes.pause(leader);
    isFrozen = true;
  };
  // A run ends only when every request is answered, so a gap that outlasts the load is still measured in full.
  const seconds = BEFORE_FREEZE_SECONDS + plan.frozenSeconds;
  await Promise.all([writes.run(WRITE, { ...clients, seconds, onCommit }), freeze()]);
  processes.resume(leader);
  return longestMs;
}
