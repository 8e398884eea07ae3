// The systems that run TPC-C in the benchmarks, each loaded once.

import { counted } from '../../src/tools/harness/figures.js';
import { say } from '../../src/tools/harness/progress.js';
import type { Defer } from '../../src/tools/harness/scoped.js';
import type { Testbed, TestbedOptions } from '../../src/tools/harness/testbed.js';
import { createBareSystem } from '../../tpcc/bare-system.js';
import { awaitCheckpointOfLoad, installShowingProgress, startTpccCluster } from '../../tpcc/benchmark.js';
import { load } from '../../tpcc/load.js';
import { expectConsistent, expectNoErrors } from '../../tpcc/report.js';
import { fullScale, type Scale } from '../../tpcc/schema.js';
import { createSprintSystem, type Style } from '../../tpcc/sprint-system.js';
import type { System } from '../../tpcc/system.js';
import { Workload } from '../../tpcc/workload.js';
import { Server } from './postgresql/server.js';
import { createTables, PostgresqlSystem } from './postgresql/system.js';
import type { Contestant, Costs } from './race.js';

const SEED = 1;
const P99_BOUND_MS = 75;
/** Every replicated system may choose among the same numbers of clients. */
const CLIENTS = { procedures: [16, 32, 64, 96, 128, 192], sql: [16, 32, 64, 96] };
/** After a checkpoint, such as that of its load, PostgreSQL logs the whole of each page that it first changes. */
const POSTGRESQL_WARM_UP_SECONDS = 30;
const POSTGRESQL_MEGABYTES_PER_WAREHOUSE = 120;

export interface Loaded {
  readonly name: string;
  readonly loadSeconds: number;
  /** After the load, for its checkpoint and, in PostgreSQL, a vacuum. */
  readonly tidySeconds: number;
  readonly workload: Workload;
  /** A run ends early at `signal`. */
  contestant(style: Style, signal?: AbortSignal): Contestant;
  /** Of the processes that hold the data and serve it. */
  footprint(): Promise<{ readonly dataBytes: number; readonly memoryBytes: number }>;
}

export async function verify({ name, workload }: Loaded): Promise<void> {
  say(`Checking ${name}`);
  expectConsistent(name, await workload.check());
}

function running(workload: Workload, system: System, signal: AbortSignal | undefined): Contestant['run'] {
  return async (clients, seconds) => expectNoErrors(await workload.run({ clients, seconds, signal }, system));
}

async function timedLoad(name: string, system: System, scale: Scale): Promise<number> {
  say(`Loading ${counted(scale.warehouses, 'warehouse')} into ${name}`);
  return secondsOf(() => load(system, scale));
}

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

export async function loadSprintdb(
  defer: Defer,
  name: string,
  warehouses: number,
  options: TestbedOptions = {},
): Promise<Loaded & { readonly testbed: Testbed }> {
  const testbed = await startTpccCluster(defer, { shards: warehouses, ...options });
  const { db } = testbed;
  const { acceptors, dataNodes } = testbed.topology;
  const scale = fullScale(warehouses);
  const loadSeconds = await installShowingProgress(db, scale);
  const tidySeconds = await awaitCheckpointOfLoad(testbed);
  const workload = await Workload.begin(createSprintSystem(db, 'procedures'), scale, SEED);
  const costs = async (): Promise<Costs> => {
    const [usage, { leader }] = await Promise.all([testbed.usage(), db.status()]);
    const leading = usage(acceptors.filter((node) => node === leader));
    const others = usage(acceptors.filter((node) => node !== leader));
    return {
      cpuMs: { 'data nodes': usage(dataNodes).cpuMs, leader: leading.cpuMs, 'other log nodes': others.cpuMs },
      logBytes: usage(acceptors).total('journal_bytes') / acceptors.length,
    };
  };
  return {
    name,
    loadSeconds,
    tidySeconds,
    workload,
    testbed,
    contestant: (style, signal) => ({
      name: `${name}, ${style}`,
      clients: CLIENTS[style],
      p99BoundMs: style === 'procedures' ? P99_BOUND_MS : undefined,
      run: running(workload, createSprintSystem(db, style), signal),
      costs,
    }),
    footprint: async () => {
      const usage = (await testbed.usage())(dataNodes);
      return { dataBytes: usage.total('shard_memory_bytes'), memoryBytes: usage.memoryBytes };
    },
  };
}

export async function loadBare(defer: Defer, warehouses: number): Promise<Loaded> {
  const name = 'Bare SQLite';
  const system = createBareSystem();
  defer(() => system.sqlite.close());
  const scale = fullScale(warehouses);
  const loadSeconds = await timedLoad(name, system, scale);
  const workload = await Workload.begin(system, scale, SEED);
  const pragma = (key: string): number => Number(system.sqlite.pragma(key, { simple: true }));
  return {
    name,
    loadSeconds,
    tidySeconds: Number.NaN,
    workload,
    contestant: (_, signal) => ({
      name,
      clients: [1],
      run: running(workload, system, signal),
      costs: async () => ({ cpuMs: {} }),
    }),
    footprint: async () => ({ dataBytes: pragma('page_count') * pragma('page_size'), memoryBytes: Number.NaN }),
  };
}

/** Loads one server, and copies it for the standbys and for the server that runs alone. */
export async function loadPostgresql(
  defer: Defer,
  binaries: string,
  warehouses: number,
): Promise<{ readonly replicated: Loaded; readonly alone: Loaded; readonly version: string }> {
  const scale = fullScale(warehouses);
  const newServer = (): Server => new Server(defer, binaries);
  const systemOf = (server: Server, style: Style): System => {
    const system = new PostgresqlSystem(server, style);
    defer(() => system.close());
    return system;
  };

  const primary = newServer();
  await primary.create(POSTGRESQL_MEGABYTES_PER_WAREHOUSE * warehouses);
  await createTables(primary);
  const loadSeconds = await timedLoad('PostgreSQL', systemOf(primary, 'procedures'), scale);
  const tidySeconds = await secondsOf(() => primary.admin('VACUUM (FREEZE, ANALYZE)', 'CHECKPOINT'));
  const [single, standbys] = [newServer(), [newServer(), newServer()]];
  await single.copy(primary, 'independent');
  for (const standby of standbys) await standby.copy(primary, 'standby');
  await primary.requireQuorum(standbys.length);

  const describe = async (name: string, server: Server, copies: readonly Server[]): Promise<Loaded> => {
    for (const warm of [server, ...copies]) await warm.prewarm();
    const workload = await Workload.begin(systemOf(server, 'procedures'), scale, SEED);
    const costs = async (): Promise<Costs> => ({
      logBytes: Number(await server.admin("SELECT pg_current_wal_lsn() - '0/0'")),
      cpuMs: {
        primary: server.cpuMs(),
        ...(copies.length > 0 && { standbys: copies.reduce((total, copy) => total + copy.cpuMs(), 0) }),
      },
    });
    return {
      name,
      loadSeconds,
      tidySeconds,
      workload,
      contestant: (style, signal) => ({
        name: `${name}, ${style === 'procedures' ? 'PL/pgSQL' : 'statements'}`,
        clients: CLIENTS[style],
        ...(style === 'procedures' && { warmUpSeconds: POSTGRESQL_WARM_UP_SECONDS }),
        run: running(workload, systemOf(server, style), signal),
        costs,
      }),
      footprint: async () => ({
        dataBytes: Number(await server.admin('SELECT pg_database_size(current_database())')),
        memoryBytes: server.memoryBytes(),
      }),
    };
  };
  return {
    replicated: await describe('PostgreSQL with two standbys', primary, standbys),
    alone: await describe('PostgreSQL alone', single, []),
    version: String(await primary.admin('SHOW server_version')).split(' ')[0] ?? '',
  };
}
