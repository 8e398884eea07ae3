// `sprintdb chaos` runs TPC-C while nodes fail. A run passes if no error reached the application, no node died by
// itself, and the consistency checks hold twice: at the end, and after every node has been killed and restarted.

import { setTimeout as sleep } from 'node:timers/promises';
import { describeMulticast } from '../../src/cluster/config/multicast.js';
import { counted, figure, table } from '../../src/tools/harness/figures.js';
import { say } from '../../src/tools/harness/progress.js';
import { DecisionCounter, type Decisions, describeDecisions } from '../../src/tools/harness/rounds.js';
import { scoped } from '../../src/tools/harness/scoped.js';
import { showDashboard, type Testbed, type TestbedOptions } from '../../src/tools/harness/testbed.js';
import { installShowingProgress, startTpccCluster } from '../benchmark.js';
import { type Check, verdict } from '../checks/conditions.js';
import { describeChecks, describeRun, errorCount } from '../report.js';
import type { Scale } from '../schema.js';
import { createSprintSystem, type Style } from '../sprint-system.js';
import { type Run, Workload } from '../workload.js';
import { Deploys } from './deploys.js';
import { Faults } from './faults.js';
import { reshard } from './reshards.js';
import { Snapshots } from './snapshots.js';
import { type LongestCalls, PAUSE_MS, type Pause, type Second, Timeline } from './timeline.js';

/** On one site, `collision-fast` has a single lane, and so no faults but those of a single leader. */
const THREE_SITES = { log1: 'a', data1: 'a', log2: 'b', data2: 'b', log3: 'c', data3: 'c' };

export interface ChaosOptions {
  readonly scale: Scale;
  readonly clients: number;
  readonly seconds: number;
  readonly seed: number;
  readonly style: Style;
  readonly cluster: TestbedOptions;
  /** Receives one line of the timeline for each second of the run. */
  readonly show: (line: string) => void;
  readonly dashboard: boolean;
  /** Ends the run early. */
  readonly signal?: AbortSignal;
}

export interface Chaos extends Run {
  readonly seed: number;
  readonly termination: string;
  readonly rounds: string;
  readonly multicast: string;
  readonly decisions: Decisions;
  readonly standbys: number;
  readonly timeline: readonly Second[];
  readonly events: Timeline['events'];
  readonly pauses: readonly Pause[];
  readonly longestCalls: LongestCalls;
  readonly checkpoints: number;
  readonly deaths: readonly string[];
  readonly checks: readonly Check[];
  readonly consistent: boolean;
  readonly passed: boolean;
}

export function runChaos(options: ChaosOptions): Promise<Chaos> {
  const { scale, seed } = options;
  say(`Seed ${seed}`);
  return scoped(async (defer) => {
    const deploys = new Deploys(defer);
    const sites = options.cluster.rounds === 'collision-fast' ? THREE_SITES : undefined;
    const layout = { shards: scale.warehouses, dataNodes: 3, procedures: deploys.module, sites };
    const testbed = await startTpccCluster(defer, { ...layout, ...options.cluster });
    if (options.dashboard) await showDashboard(defer, testbed.cluster.configPath);
    await installShowingProgress(testbed.db, scale);
    const workload = await Workload.begin(createSprintSystem(testbed.db, options.style), scale, seed);
    const timeline = new Timeline();
    const snapshots = new Snapshots();
    const run = await runUnderFaults(testbed, workload, timeline, deploys, snapshots, options);
    say('Checking');
    const checks = await workload.check();
    const { deaths, config } = testbed.cluster;
    const recovery = await checkRecovery(testbed, workload);
    checks.push(await deploys.check(testbed.db), snapshots.check(), recovery);
    const consistent = checks.every((check) => check.passed);
    return {
      seed,
      termination: config.topology.termination,
      rounds: config.topology.rounds ?? 'classic',
      multicast: config.topology.multicast ?? 'none',
      standbys: config.topology.standbys,
      ...run,
      timeline: timeline.seconds,
      events: timeline.events,
      pauses: timeline.pauses,
      longestCalls: timeline.longestCalls,
      checkpoints: timeline.events.filter(({ event }) => event === 'checkpoint').length,
      deaths,
      checks,
      consistent,
      passed: consistent && errorCount(run) === 0 && deaths.length === 0 && run.completed > 0,
    };
  });
}

async function runUnderFaults(
  testbed: Testbed,
  workload: Workload,
  timeline: Timeline,
  deploys: Deploys,
  snapshots: Snapshots,
  options: ChaosOptions,
): Promise<Run & Pick<Chaos, 'decisions'>> {
  const { clients, seconds, seed, show } = options;
  const counter = new DecisionCounter(await testbed.reports());
  const stop = new AbortController();
  options.signal?.addEventListener('abort', () => stop.abort());
  const running = workload.run({
    clients,
    seconds,
    signal: stop.signal,
    onCompleted: (shard, latencyMs) => timeline.served(shard, latencyMs),
    onSecond: (second, completed) => show(timeline.close(second, completed)),
  });
  const faults = new Faults(testbed, timeline, stop.signal).inflict(
    seed,
    [() => deploys.deploy(testbed.db, timeline)],
    (random) => reshard(testbed, workload, timeline, random),
  );
  // A task that fails stops the others. All tasks must end before the caller stops the cluster that they use.
  const tasks = [running.then(() => stop.abort()), ...faults, readCounters(testbed, timeline, counter, stop.signal)];
  tasks.push(deploys.watch(testbed.db, stop.signal), snapshots.watch(testbed.db, stop.signal));
  const failures: unknown[] = [];
  await Promise.all(
    tasks.map((task) =>
      task.catch((failure) => {
        failures.push(failure);
        stop.abort();
      }),
    ),
  );
  if (failures.length > 0) throw failures[0];
  return { ...(await running), decisions: counter.decisions };
}

async function readCounters(
  testbed: Testbed,
  timeline: Timeline,
  counter: DecisionCounter,
  stop: AbortSignal,
): Promise<void> {
  const seen = new Map<number, number>();
  for (let first = true; !stop.aborted; first = false, await sleep(500)) {
    // The request fails if a node is killed before it answers.
    const reports = await testbed.reports().catch(() => undefined);
    if (!reports) continue;
    counter.add(reports);
    for (const { pid, meter } of reports) {
      const count = meter.counters.checkpoints?.[''] ?? 0;
      if (!first && count > (seen.get(pid) ?? 0)) timeline.note('checkpoint');
      seen.set(pid, count);
    }
  }
}

async function checkRecovery({ cluster }: Testbed, workload: Workload): Promise<Check> {
  say('Killing every node, and checking what comes back');
  await Promise.all(cluster.nodes.map((node) => cluster.kill(node)));
  const { etcd } = cluster;
  if (etcd) {
    await Promise.all(etcd.members.map((member) => etcd.kill(member)));
    await Promise.all(etcd.members.map((member) => etcd.start(member)));
  }
  await Promise.all(cluster.nodes.map((node) => cluster.start(node)));
  await cluster.ready();
  const problems = (await workload.check()).flatMap((check) =>
    check.problems.map((problem) => `${check.name}: ${problem}`),
  );
  return verdict('recovery', 'all of the above hold after kill -9 of every node and a restart', problems);
}

export function describeChaos(chaos: Chaos): string {
  const { seed, termination, standbys, pauses, checkpoints, deaths, passed } = chaos;
  const rows = pauses.map((pause) => [
    pause.shards.join(', '),
    pause.startSeconds.toFixed(1),
    figure(pause.durationMs),
  ]);
  return [
    '',
    `${counted(pauses.length, 'pause')} in service of ${PAUSE_MS} ms or more`,
    ...(pauses.length > 0 ? [table([['Shards', 'At second', 'For ms'], ...rows])] : []),
    '',
    `Seed ${seed}, ${termination} termination, ${counted(standbys, 'standby')} to a shard, ${counted(checkpoints, 'checkpoint')}`,
    ...describeDecisions(chaos.rounds, chaos.decisions),
    ...describeMulticast(chaos.multicast),
    describeRun(chaos),
    '',
    describeLongestCalls(chaos.longestCalls),
    '',
    describeChecks(chaos.checks),
    ...deaths,
    passed ? 'Passed: no error reached the application.' : `FAILED. --seed ${seed} brings the same faults again.`,
  ].join('\n');
}

function describeLongestCalls({ coldOutages, coldMs, otherMs }: LongestCalls): string {
  if (coldOutages === 0) return `The longest completed call took ${figure(otherMs)} ms.`;
  const cold = `A shard lost its server with no standby ready ${counted(coldOutages, 'time')}.`;
  return `${cold} The longest completed call took ${figure(coldMs)} ms in those outages, and ${figure(otherMs)} ms outside them.`;
}
