// Implements `sprintdb compare --what multicast`. Each protocol is measured by itself, and then those that a cluster can
// use are measured under `db.callAll`, beside `none`.

import { MULTICAST_SETTINGS } from '../../../src/cluster/config/multicast.js';
import type { MulticastProtocol } from '../../../src/multicast/multicast.js';
import { describeMachine, type Spread, spreadOf, sum } from '../../../src/tools/harness/figures.js';
import { say, update } from '../../../src/tools/harness/progress.js';
import { scoped } from '../../../src/tools/harness/scoped.js';
import type { TestbedOptions } from '../../../src/tools/harness/testbed.js';
import { measureMessages } from '../../multicast/messages.js';
import { Transfers } from '../../multicast/transfers.js';
import { sampleBusyShare, warningsOn } from '../noise.js';
import {
  CALLS,
  type CallsResult,
  EXPERIMENTS,
  type ExperimentName,
  FULL_MULTICAST_PLAN,
  type MulticastComparison,
  type MulticastPlan,
  type Series,
} from './comparison.js';

/** The share of a run's length that goes before it, so that clients and shards have found their leaders. */
const LEAD_IN_SHARE = 0.25;

export async function compareMulticast(plan: MulticastPlan, layout: TestbedOptions = {}): Promise<MulticastComparison> {
  let busyShare = await sampleBusyShare();
  for (const warning of warningsOn(plan, busyShare, FULL_MULTICAST_PLAN)) say(warning);
  const series: Series[] = [];
  for (const experiment of plan.experiments) {
    for (const protocol of plan.protocols) series.push(await measureSeries(plan, experiment, protocol));
    say(`Measured: ${EXPERIMENTS[experiment].title}`);
    busyShare = Math.max(busyShare, await sampleBusyShare());
  }
  const calls: CallsResult[] = [];
  for (const multicast of plan.callKeys.length > 0 ? MULTICAST_SETTINGS : []) {
    if (multicast === 'none' || plan.protocols.includes(multicast))
      calls.push(...(await measureCalls(plan, { ...layout, multicast })));
  }
  return {
    machine: describeMachine(),
    plan,
    series,
    calls,
    warnings: warningsOn(plan, busyShare, FULL_MULTICAST_PLAN),
  };
}

async function repeated<Result>({ repeats }: MulticastPlan, run: () => Promise<Result>): Promise<Result[]> {
  const results = [];
  while (results.length < repeats) results.push(await run());
  return results;
}

async function measureSeries(
  plan: MulticastPlan,
  experiment: ExperimentName,
  protocol: MulticastProtocol,
): Promise<Series> {
  const { title, points, figureOf } = EXPERIMENTS[experiment];
  const figures: (Spread | null)[] = [];
  for (const { label, conditions } of points) {
    update(`${protocol}: ${title}, ${label}`);
    const load = { ...conditions, protocol, seconds: plan.seconds, warmup: LEAD_IN_SHARE * plan.seconds };
    const values = (await repeated(plan, () => measureMessages(load))).flatMap((result) => figureOf(result) ?? []);
    figures.push(values.length > 0 ? spreadOf(values) : null);
  }
  return { experiment, protocol, figures };
}

function measureCalls(plan: MulticastPlan, layout: TestbedOptions): Promise<CallsResult[]> {
  const { multicast = 'none' } = layout;
  const { groups, shards, clients } = CALLS;
  const mostKeys = Math.max(...plan.callKeys);
  update(`${multicast}: callAll`);
  return scoped(async (defer) => {
    const transfers = await Transfers.start(defer, mostKeys, { ...layout, groups, shards });
    await transfers.run(mostKeys, { clients, seconds: plan.warmup });
    const results: CallsResult[] = [];
    for (const keys of plan.callKeys) {
      const runs = await repeated(plan, () => transfers.run(keys, { clients, seconds: 2 * plan.seconds }));
      results.push({
        multicast,
        keys,
        tps: spreadOf(runs.map(({ tps }) => tps)),
        p50Ms: spreadOf(runs.map(({ latencyMs }) => latencyMs.p50)).median,
        p99Ms: spreadOf(runs.map(({ latencyMs }) => latencyMs.p99)).median,
        aborts: sum(runs.map(({ aborts }) => aborts)) / runs.length,
        fallbacks: sum(runs.map(({ fallbacks }) => fallbacks)) / runs.length,
      });
    }
    return results;
  });
}
