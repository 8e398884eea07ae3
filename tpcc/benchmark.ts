// Implements `sprintdb tpcc`: it loads the tables, runs the workload, and checks what was stored. It runs either on a
// private cluster, which it starts and removes, or attached to a cluster that is already running.

import { connect, type Database, SprintError } from 'sprintdb';
import { loadConfig } from '../src/cluster/config/config.js';
import { clientCredentials } from '../src/cluster/config/credentials.js';
import { describeMulticast } from '../src/cluster/config/multicast.js';
import type { NodeReport } from '../src/cluster/node/node-report.js';
import { allAcceptors } from '../src/cluster/topology.js';
import { counted, describeLogGroups, figure } from '../src/tools/harness/figures.js';
import { say, update } from '../src/tools/harness/progress.js';
import { untilQuiet } from '../src/tools/harness/quiet.js';
import { DecisionCounter, type Decisions, describeDecisions } from '../src/tools/harness/rounds.js';
import { type Defer, scoped } from '../src/tools/harness/scoped.js';
import { showDashboard, Testbed, type TestbedOptions } from '../src/tools/harness/testbed.js';
import { probeNode } from '../src/tools/monitor/probe.js';
import type { Check } from './checks/conditions.js';
import { install } from './install.js';
import { describeChecks, describeRun, errorCount } from './report.js';
import { fullScale, type Scale } from './schema.js';
import { createSprintSystem, hasProcedures, PROCEDURES_MODULE, type Style } from './sprint-system.js';
import { type Run, Workload } from './workload.js';

const CLIENTS_PER_WAREHOUSE = { procedures: 12, sql: 4 };
/**
 * By default there are at least as many clients as for this many warehouses. Fewer would keep the log's batches small.
 */
const MIN_WAREHOUSES_FOR_CLIENTS = 8;

/** An option that is left out is derived from the others, or from the cluster. */
export interface BenchmarkOptions
  extends Pick<TestbedOptions, 'shards' | 'groups' | 'termination' | 'consensus' | 'rounds' | 'multicast'> {
  readonly warehouses?: number | undefined;
  readonly clients?: number | undefined;
  readonly style?: Style | undefined;
  readonly seconds: number;
  readonly warmup: number;
  readonly seed: number;
  readonly dashboard: boolean;
}

export interface Benchmark extends Run {
  readonly warehouses: number;
  readonly shards: number;
  readonly termination: string;
  readonly rounds: string;
  readonly multicast: string;
  readonly decisions: Decisions;
  readonly style: Style;
  readonly clients: number;
  readonly loadSeconds: number;
  readonly consistent: boolean;
  readonly checks: readonly Check[];
}

export function benchmarkPrivately(options: BenchmarkOptions, layout: TestbedOptions): Promise<Benchmark> {
  const {
    termination,
    consensus,
    rounds,
    groups,
    warehouses = options.shards ?? Math.max(2, groups ?? 1),
    shards = warehouses,
  } = options;
  return scoped(async (defer) => {
    const testbed = await startTpccCluster(defer, {
      ...layout,
      shards,
      groups,
      termination,
      consensus,
      rounds,
      multicast: options.multicast,
    });
    if (options.dashboard) await showDashboard(defer, testbed.cluster.configPath);
    return benchmark(
      testbed.db,
      { ...options, warehouses },
      () => testbed.reports(),
      () => awaitCheckpointOfLoad(testbed),
    );
  });
}

export function benchmarkAttached(options: BenchmarkOptions, configPath: string): Promise<Benchmark> {
  return scoped(async (defer) => {
    if (options.consensus)
      throw new SprintError('MISUSE', 'A running cluster has its engine. Leave out --consensus, or --attach.');
    if (options.groups)
      throw new SprintError('MISUSE', 'A running cluster has its log groups. Leave out --groups, or --attach.');
    say(`Connecting to the cluster of ${configPath}`);
    const db = await connect(configPath);
    defer(() => db.close());
    if (options.dashboard) await showDashboard(defer, configPath);
    return benchmark(db, options, () => coordinatorReports(configPath));
  });
}

async function coordinatorReports(configPath: string): Promise<NodeReport[]> {
  const config = loadConfig(configPath);
  const coordinators = config.nodes.filter(({ roles }) => roles.includes('coordinator'));
  const probes = await Promise.all(coordinators.map((node) => probeNode(node, clientCredentials(config))));
  return probes.flatMap(({ report }) => report ?? []);
}

export async function startTpccCluster(defer: Defer, options: TestbedOptions): Promise<Testbed> {
  update('Starting a private cluster');
  const procedures = [PROCEDURES_MODULE.href, options.procedures ?? []].flat();
  const testbed = await Testbed.start(defer, { ...options, procedures });
  const { dataNodes, groups } = testbed.topology;
  const acceptors = allAcceptors(testbed.topology);
  say(`Started ${counted(acceptors.length, 'log node')} and ${counted(dataNodes.length, 'data node')}, each a process`);
  for (const line of describeLogGroups(groups?.length)) say(line);
  const { etcd } = testbed.cluster;
  if (etcd) say(`The log is in ${counted(etcd.members.length, 'etcd member')}`);
  return testbed;
}

/** Returns the seconds that the load took. */
export async function installShowingProgress(db: Database, scale: Scale): Promise<number> {
  const warehouses = counted(scale.warehouses, 'warehouse');
  const startMs = performance.now();
  const done = await install(db, scale, (share) => update(`Loading ${warehouses}: ${Math.floor(share * 100)}%`));
  const seconds = (performance.now() - startMs) / 1000;
  say(done === 'loaded' ? `Loaded ${warehouses} in ${figure(seconds)} s` : `Using the ${warehouses} of an earlier run`);
  return seconds;
}

/**
 * Loading puts every row in the log. This waits for the checkpoint that follows, so that its cost is not charged to the
 * measured run. Returns the seconds that it waited.
 */
export async function awaitCheckpointOfLoad(testbed: Testbed): Promise<number> {
  const startMs = performance.now();
  update("Waiting for the load's checkpoint");
  await untilQuiet(async () => (await testbed.usage())().cpuMs);
  const seconds = (performance.now() - startMs) / 1000;
  say(`The cluster was idle ${figure(seconds)} s after the load`);
  return seconds;
}

async function benchmark(
  db: Database,
  options: BenchmarkOptions,
  reports: () => Promise<NodeReport[]>,
  afterLoad?: () => Promise<unknown>,
): Promise<Benchmark> {
  const status = await db.status();
  const cluster = {
    shards: status.shards.length,
    termination: status.termination,
    rounds: status.rounds ?? 'classic',
    multicast: status.multicast ?? 'none',
  };
  for (const setting of ['shards', 'termination', 'rounds', 'multicast'] as const) {
    if ((options[setting] ?? cluster[setting]) === cluster[setting]) continue;
    throw new SprintError(
      'MISUSE',
      `The running cluster has "${setting}": ${cluster[setting]}. Leave out --${setting}, or --attach.`,
    );
  }
  const style = await styleFor(db, options.style);
  const { seconds, warmup, warehouses = cluster.shards } = options;
  const clients = options.clients ?? CLIENTS_PER_WAREHOUSE[style] * Math.max(warehouses, MIN_WAREHOUSES_FOR_CLIENTS);
  const scale = fullScale(warehouses);

  const loadSeconds = await installShowingProgress(db, scale);
  await afterLoad?.();
  const workload = await Workload.begin(createSprintSystem(db, style), scale, options.seed);
  if (warmup > 0) update('Warming up');
  const warming = await workload.run({ clients, seconds: warmup });
  if (errorCount(warming) > 0) say(`${counted(errorCount(warming), 'error')} while warming up`);
  const counter = new DecisionCounter(await reports());
  const run = await workload.run({
    clients,
    seconds,
    onSecond: (second, completed) =>
      update(`Running: ${second} of ${seconds} s, ${figure(completed)} transactions a second`),
  });
  const { decisions } = counter.add(await reports());
  say('Checking');
  const checks = await workload.check();
  const consistent = checks.every((check) => check.passed);
  return { warehouses, ...cluster, style, clients, loadSeconds, ...run, decisions, consistent, checks };
}

async function styleFor(db: Database, wanted: Style | undefined): Promise<Style> {
  if (wanted === 'sql' || (await hasProcedures(db))) return wanted ?? 'procedures';
  const remedy = 'add "sprintdb/tpcc" to "procedures" in its configuration and restart its data nodes';
  if (wanted) throw new SprintError('CONFIG', `The cluster lacks TPC-C's procedures. Use --style sql, or ${remedy}.`);
  say(`The cluster lacks TPC-C's procedures, so this run uses the slower sql style. For the other, ${remedy}.`);
  return 'sql';
}

export function describeBenchmark(result: Benchmark): string {
  const { warehouses, shards, termination, rounds, decisions, style, clients, seconds } = result;
  const setting = `${counted(warehouses, 'warehouse')} on ${counted(shards, 'shard')}, ${termination} termination`;
  const heading = `${setting}, ${style} style, ${counted(clients, 'client')}, ${figure(seconds)} s`;
  return [
    '',
    heading,
    ...describeDecisions(rounds, decisions),
    ...describeMulticast(result.multicast),
    describeRun(result),
    '',
    describeChecks(result.checks),
  ].join('\n');
}
