// The four experiments. Each has one cluster for each termination mode, and measures the two alternately, so that a
// drift in the machine's speed affects both alike.

import type { TerminationMode } from '../../src/log-service/log-service.js';
import type { Measurement } from '../../src/tools/harness/closed-loop.js';
import { spreadOf } from '../../src/tools/harness/figures.js';
import { update } from '../../src/tools/harness/progress.js';
import { untilQuiet } from '../../src/tools/harness/quiet.js';
import { install } from '../../tpcc/install.js';
import { expectConsistent, expectNoErrors } from '../../tpcc/report.js';
import { createSprintSystem } from '../../tpcc/sprint-system.js';
import { Workload } from '../../tpcc/workload.js';
import { type InstrumentedCluster, type Observation, trafficOf } from '../instrumented-cluster.js';
import type { DiskMode } from '../profiles.js';
import type { Shape, WriteWorkload } from '../writes.js';
import {
  type Cell,
  type Cost,
  type Delay,
  MODES,
  PAPER_RATIOS,
  type Pair,
  type Plan,
  type Point,
  pairOf,
} from './comparison.js';
import { measureSteps } from './steps.js';

const MAX_CLIENTS = 1024;
const CROSS_SHARD: Shape = { bytes: 100, participants: 2 };

export interface Bench {
  readonly label: string;
  readonly plan: Plan;
  readonly sides: Pair<{ readonly cluster: InstrumentedCluster; readonly writes: WriteWorkload }>;
}

/** Computes a value for each mode, one after the other. */
export async function eachMode<Value>(value: (mode: TerminationMode) => Promise<Value>): Promise<Pair<Value>> {
  return { coordinated: await value('coordinated'), uncoordinated: await value('uncoordinated') };
}

export async function bothModesAtOnce<Value>(value: (mode: TerminationMode) => Promise<Value>): Promise<Pair<Value>> {
  const [coordinated, uncoordinated] = await Promise.all([value('coordinated'), value('uncoordinated')]);
  return { coordinated, uncoordinated };
}

type Run = (
  mode: TerminationMode,
  load: { readonly clients: number; readonly seconds: number },
) => Promise<Measurement>;

async function alternate({ plan, sides }: Bench, clients: Pair<number>, run: Run): Promise<Pair<Point>> {
  const observed = pairOf<Observation[]>(() => []);
  for (let repeat = 0; repeat < plan.repeats; repeat++) {
    for (const mode of repeat % 2 === 0 ? MODES : MODES.toReversed()) {
      const load = { clients: clients[mode], seconds: plan.seconds };
      observed[mode].push(await sides[mode].cluster.observe(() => run(mode, load)));
    }
  }
  return pairOf((mode) => {
    const spread = (read: (observation: Observation) => number): Point['tps'] => spreadOf(observed[mode].map(read));
    return {
      clients: clients[mode],
      tps: spread(({ tps }) => tps),
      latencyMs: spread(({ latencyMs }) => latencyMs.mean),
      perTransaction: trafficOf((key) => spread(({ perTransaction }) => perTransaction[key]).median),
      runs: observed[mode].map(({ tps, latencyMs }) => ({
        tps,
        meanMs: latencyMs.mean,
        p50Ms: latencyMs.p50,
        p99Ms: latencyMs.p99,
      })),
    };
  });
}

function writing({ sides }: Bench, shape: Shape): Run {
  return (mode, load) => sides[mode].writes.run(shape, load);
}

/**
 * Searches for the number of clients with the highest throughput within the latency bound. Returns 1 if none meets it.
 */
export async function searchClients(
  { boundMs, probes }: Pick<Plan, 'boundMs' | 'probes'>,
  probe: (clients: number) => Promise<Pick<Measurement, 'tps'> & { readonly latencyMs: { readonly mean: number } }>,
): Promise<number> {
  let best = { clients: 1, tps: 0 };
  let within = 0;
  let beyond = MAX_CLIENTS + 1;
  for (let clients = 4, left = probes; left > 0 && within + 1 < beyond; left--) {
    // A probe over the bound limits the rest of the search. Repeat it, so that one pause of the machine cannot do that.
    const first = await probe(clients);
    const { tps, latencyMs } = first.latencyMs.mean > boundMs ? await probe(clients) : first;
    if (latencyMs.mean > boundMs) beyond = clients;
    else {
      within = clients;
      if (tps > best.tps) best = { clients, tps };
    }
    // By Little's law, `atBound` clients would just reach the bound at the present throughput. Throughput may also grow
    // with more clients, so the next probe may try more.
    const atBound = Math.floor((tps * boundMs) / 1000);
    const optimistic = beyond > MAX_CLIENTS ? 2 * within : Math.round(Math.sqrt(within * beyond));
    clients = Math.min(Math.max(clients === within ? Math.max(atBound, optimistic) : atBound, within + 1), beyond - 1);
  }
  return best.clients;
}

/** The paper's Table 2: the best throughput within the latency bound. */
export async function throughputAtBound(bench: Bench, disk: DiskMode, bytes: number): Promise<Cell> {
  const { plan } = bench;
  update(`${bench.label}: throughput at ${plan.boundMs} ms, ${bytes} bytes`);
  const run = writing(bench, { bytes, participants: 1 });
  let clients = await eachMode((mode) =>
    searchClients(plan, (count) => run(mode, { clients: count, seconds: plan.seconds / 2 })),
  );
  for (;;) {
    const points = await alternate(bench, clients, run);
    const cell = pairOf((mode) => ({ ...points[mode], withinBound: points[mode].latencyMs.median <= plan.boundMs }));
    if (MODES.every((mode) => cell[mode].withinBound || clients[mode] === 1)) {
      const met = MODES.every((mode) => cell[mode].withinBound);
      const ratio = met ? cell.coordinated.tps.median / cell.uncoordinated.tps.median : null;
      return { disk, bytes, ...cell, ratio, paperRatio: PAPER_RATIOS[disk][bytes] ?? null };
    }
    // The full runs missed the bound that a short probe met, so try again with fewer clients.
    clients = pairOf((mode) => {
      const { withinBound, clients: count, latencyMs } = cell[mode];
      return withinBound ? count : Math.max(1, Math.floor((0.85 * count * plan.boundMs) / latencyMs.median));
    });
  }
}

/** The paper's Table 1: the communication steps, messages and syncs of one commit. */
export async function costOfCommit(bench: Bench, participants: number): Promise<Cost> {
  update(`${bench.label}: steps and messages with ${participants} participants`);
  const run = writing(bench, { ...CROSS_SHARD, participants });
  const alone = { clients: 1, seconds: bench.plan.seconds };
  // The paper counts neither the statements' round trip nor the answer to the client as steps of the commit.
  const otherSteps = participants === 1 ? 1 : 3;
  const steps = await bothModesAtOnce(async (mode) => {
    const { cluster } = bench.sides[mode];
    const steps = await measureSteps(otherSteps, async (linkDelayMs) => {
      await cluster.applyConditions({ linkDelayMs, instanceSyncMs: 0 });
      return (await run(mode, alone)).latencyMs.p50;
    });
    await cluster.applyConditions();
    return steps;
  });
  const observed = await eachMode((mode) => bench.sides[mode].cluster.observe(() => run(mode, alone)));
  return { participants, ...pairOf((mode) => ({ steps: steps[mode], ...observed[mode].perTransaction })) };
}

export async function latencyWithDelay(bench: Bench, linkDelayMs: number): Promise<Delay> {
  update(`${bench.label}: latency with links of ${linkDelayMs} ms`);
  await bothModesAtOnce((mode) => bench.sides[mode].cluster.applyConditions({ linkDelayMs }));
  const points = await alternate(
    bench,
    pairOf(() => 1),
    writing(bench, CROSS_SHARD),
  );
  await bothModesAtOnce((mode) => bench.sides[mode].cluster.applyConditions());
  return { linkDelayMs, ...points };
}

/** The paper's Figure 1: TPC-C's throughput and response time as the number of clients grows. */
export async function tpccCurve(bench: Bench): Promise<Pair<Point>[]> {
  const { plan, sides } = bench;
  update(`${bench.label}: loading TPC-C`);
  const workloads = await bothModesAtOnce((mode) => {
    const { cluster } = sides[mode];
    return cluster.atFullSpeed(async () => {
      await install(cluster.testbed.db, plan.scale);
      const workload = await Workload.begin(createSprintSystem(cluster.testbed.db, 'procedures'), plan.scale, 1);
      expectNoErrors(await workload.run({ clients: 16, seconds: plan.warmup }));
      return workload;
    });
  });
  await bothModesAtOnce((mode) =>
    untilQuiet(async () => (await sides[mode].cluster.testbed.usage())().cpuMs, 5 * plan.warmup),
  );
  const curve = [];
  for (const clients of plan.tpccClients) {
    update(`${bench.label}: TPC-C with ${clients} clients`);
    curve.push(
      await alternate(
        bench,
        pairOf(() => clients),
        async (mode, load) => expectNoErrors(await workloads[mode].run(load)),
      ),
    );
  }
  update(`${bench.label}: checking TPC-C`);
  await bothModesAtOnce(async (mode) =>
    expectConsistent(`TPC-C with ${mode} termination`, await workloads[mode].check()),
  );
  return curve;
}
