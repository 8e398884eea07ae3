// The four experiments. Each takes a cluster of either mode, and measures them in turn, so that a machine whose
// speed drifts treats both alike.

import type { Measurement } from '../../src/tools/harness/closed-loop.js';
import { spreadOf } from '../../src/tools/harness/figures.js';
import { update } from '../../src/tools/harness/progress.js';
import { untilQuiet } from '../../src/tools/harness/quiet.js';
import type { Termination } from '../../src/tools/harness/testbed.js';
import { install } from '../../tpcc/install.js';
import { expectConsistent, expectNoErrors } from '../../tpcc/report.js';
import { createSprintSystem } from '../../tpcc/sprint-system.js';
import { Workload } from '../../tpcc/workload.js';
import { type Laboratory, type Observation, trafficOf } from '../laboratory.js';
import type { Disk } from '../profiles.js';
import type { Shape, Writes } from '../writes.js';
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

const MAX_CLIENTS = 1024;
/** The step count is the slope of latency between these two delays, which cancels all that is not a link. */
const STEP_DELAYS_MS = [2, 12] as const;
const CROSS_SHARD: Shape = { bytes: 100, participants: 2 };

export interface Bench {
  readonly label: string;
  readonly plan: Plan;
  readonly sides: Pair<{ readonly laboratory: Laboratory; readonly writes: Writes }>;
}

/** One mode after the other. */
export async function inTurn<Value>(value: (mode: Termination) => Promise<Value>): Promise<Pair<Value>> {
  return { coordinated: await value('coordinated'), uncoordinated: await value('uncoordinated') };
}

export async function together<Value>(value: (mode: Termination) => Promise<Value>): Promise<Pair<Value>> {
  const [coordinated, uncoordinated] = await Promise.all([value('coordinated'), value('uncoordinated')]);
  return { coordinated, uncoordinated };
}

type Run = (mode: Termination, load: { readonly clients: number; readonly seconds: number }) => Promise<Measurement>;

async function alternate({ plan, sides }: Bench, clients: Pair<number>, run: Run): Promise<Pair<Point>> {
  const observed = pairOf<Observation[]>(() => []);
  for (let repeat = 0; repeat < plan.repeats; repeat++) {
    for (const mode of repeat % 2 === 0 ? MODES : MODES.toReversed()) {
      const load = { clients: clients[mode], seconds: plan.seconds };
      observed[mode].push(await sides[mode].laboratory.observe(() => run(mode, load)));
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

/** The number of clients with the highest throughput that was seen within the bound, or else 1. */
export async function searchClients(
  { boundMs, probes }: Pick<Plan, 'boundMs' | 'probes'>,
  probe: (clients: number) => Promise<Pick<Measurement, 'tps'> & { readonly latencyMs: { readonly mean: number } }>,
): Promise<number> {
  let best = { clients: 1, tps: 0 };
  let within = 0;
  let beyond = MAX_CLIENTS + 1;
  for (let clients = 4, left = probes; left > 0 && within + 1 < beyond; left--) {
    // A miss caps the rest of the search, so one pause of the machine must not decide it.
    const first = await probe(clients);
    const { tps, latencyMs } = first.latencyMs.mean > boundMs ? await probe(clients) : first;
    if (latencyMs.mean > boundMs) beyond = clients;
    else {
      within = clients;
      if (tps > best.tps) best = { clients, tps };
    }
    // By Little's law, so many clients would be right at the bound if throughput stayed as it is. It may also grow with them.
    const atBound = Math.floor((tps * boundMs) / 1000);
    const hopeful = beyond > MAX_CLIENTS ? 2 * within : Math.round(Math.sqrt(within * beyond));
    clients = Math.min(Math.max(clients === within ? Math.max(atBound, hopeful) : atBound, within + 1), beyond - 1);
  }
  return best.clients;
}

/** Table 2. */
export async function throughputAtBound(bench: Bench, disk: Disk, bytes: number): Promise<Cell> {
  const { plan } = bench;
  update(`${bench.label}: throughput at ${plan.boundMs} ms, ${bytes} bytes`);
  const run = writing(bench, { bytes, participants: 1 });
  let clients = await inTurn((mode) =>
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
    // A short probe was luckier than the longer runs.
    clients = pairOf((mode) => {
      const { withinBound, clients: count, latencyMs } = cell[mode];
      return withinBound ? count : Math.max(1, Math.floor((0.85 * count * plan.boundMs) / latencyMs.median));
    });
  }
}

/** Table 1. */
export async function costOfCommit(bench: Bench, participants: number): Promise<Cost> {
  update(`${bench.label}: steps and messages with ${participants} participants`);
  const run = writing(bench, { ...CROSS_SHARD, participants });
  const alone = { clients: 1, seconds: bench.plan.seconds };
  // Neither the round trip of the statements, nor the answer to the client, is a step of the commit in the paper.
  const otherSteps = participants === 1 ? 1 : 3;
  const steps = await together(async (mode) => {
    const { laboratory } = bench.sides[mode];
    const latencyAt = async (linkDelayMs: number): Promise<number> => {
      await laboratory.impose({ linkDelayMs, instanceSyncMs: 0 });
      return (await run(mode, alone)).latencyMs.p50;
    };
    const [short, long] = STEP_DELAYS_MS;
    const slope = ((await latencyAt(long)) - (await latencyAt(short))) / (long - short);
    await laboratory.impose();
    return slope - otherSteps;
  });
  const observed = await inTurn((mode) => bench.sides[mode].laboratory.observe(() => run(mode, alone)));
  return { participants, ...pairOf((mode) => ({ steps: steps[mode], ...observed[mode].perTransaction })) };
}

export async function latencyWithDelay(bench: Bench, linkDelayMs: number): Promise<Delay> {
  update(`${bench.label}: latency with links of ${linkDelayMs} ms`);
  await together((mode) => bench.sides[mode].laboratory.impose({ linkDelayMs }));
  const points = await alternate(
    bench,
    pairOf(() => 1),
    writing(bench, CROSS_SHARD),
  );
  await together((mode) => bench.sides[mode].laboratory.impose());
  return { linkDelayMs, ...points };
}

/** Figure 1. */
export async function tpccCurve(bench: Bench): Promise<Pair<Point>[]> {
  const { plan, sides } = bench;
  update(`${bench.label}: loading TPC-C`);
  const workloads = await together((mode) => {
    const { laboratory } = sides[mode];
    return laboratory.unhindered(async () => {
      await install(laboratory.testbed.db, plan.scale);
      const workload = await Workload.begin(createSprintSystem(laboratory.testbed.db, 'procedures'), plan.scale, 1);
      expectNoErrors(await workload.run({ clients: 16, seconds: plan.warmup }));
      return workload;
    });
  });
  await together((mode) =>
    untilQuiet(async () => (await sides[mode].laboratory.testbed.usage())().cpuMs, 5 * plan.warmup),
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
  await together(async (mode) => expectConsistent(`TPC-C with ${mode} termination`, await workloads[mode].check()));
  return curve;
}
