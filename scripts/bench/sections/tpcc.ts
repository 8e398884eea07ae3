// TPC-C on SprintDB, on PostgreSQL and on one bare SQLite.

import { figure, table } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import { findBinaries, HOW_TO_INSTALL } from '../postgresql/server.js';
import { Result, race, ratio, resultTable, type Settings, sample } from '../race.js';
import { type Loaded, loadBare, loadPostgresql, loadSprintdb, verify } from '../systems.js';

const MEGABYTE = 1e6;

export interface TpccSettings extends Settings {
  readonly postgresql: boolean;
  readonly sql: boolean;
  readonly unreplicated: boolean;
  /** The longest that the run through a checkpoint may take. */
  readonly sustain: number;
}

export async function tpccSection(defer: Defer, settings: TpccSettings): Promise<string[]> {
  const { warehouses } = settings;
  const binaries = settings.postgresql ? findBinaries() : undefined;
  const missing = settings.postgresql && binaries === undefined;
  if (missing) say(HOW_TO_INSTALL);
  const sprintdb = await loadSprintdb(defer, 'SprintDB', warehouses);
  const postgresql = binaries === undefined ? undefined : await loadPostgresql(defer, binaries, warehouses);
  const bare = settings.unreplicated ? await loadBare(defer, warehouses) : undefined;
  const single = settings.unreplicated ? postgresql?.alone : undefined;
  const systems = [sprintdb, postgresql?.replicated, single, bare].filter((system) => system !== undefined);

  const field = [
    sprintdb.contestant('procedures'),
    postgresql?.replicated.contestant('procedures'),
    single?.contestant('procedures'),
    bare?.contestant('procedures'),
    ...(settings.sql ? [sprintdb.contestant('sql'), postgresql?.replicated.contestant('sql')] : []),
  ];
  const results = await race(
    field.filter((contestant) => contestant !== undefined),
    settings,
  );
  const [procedures, replicated, alone, ceiling, sql, statements] = field.map((contestant) =>
    results.find(({ name }) => name === contestant?.name),
  );
  const sustained =
    procedures && settings.sustain > 0 ? await sustain(sprintdb, procedures.clients, settings.sustain) : undefined;
  if (sustained) results.splice(1, 0, sustained);
  const footprints = await footprintTable(systems);
  for (const system of systems) await verify(system);

  const { acceptors, dataNodes } = sprintdb.testbed.topology;
  return [
    `${warehouses} warehouses. SprintDB has a shard for each, ${dataNodes.length} data nodes and ${acceptors.length} log nodes. ` +
      `${postgresql ? `PostgreSQL is version ${postgresql.version}. ` : ''}Every system passed the consistency checks.`,
    ...(missing ? [HOW_TO_INSTALL] : []),
    resultTable(results),
    [
      ...ratio(procedures, replicated),
      ...ratio(sustained, replicated),
      ...ratio(procedures, alone),
      ...ratio(procedures, ceiling),
      ...ratio(sql, statements),
    ].join('\n'),
    costTable(results),
    footprints,
    ...(procedures ? projection(procedures, acceptors.length) : []),
  ];
}

/** A short run may end before a checkpoint is due. This one goes on until it has had one. */
async function sustain(
  sprintdb: Awaited<ReturnType<typeof loadSprintdb>>,
  clients: number,
  seconds: number,
): Promise<Result> {
  say(`Running SprintDB until it has taken a checkpoint, for ${seconds} s at most`);
  const checkpoints = async (): Promise<number> => (await sprintdb.testbed.usage())().total('checkpoints');
  const before = await checkpoints();
  const taken = new AbortController();
  const poll = setInterval(async () => (await checkpoints()) > before && taken.abort(), 500);
  const run = await sample(sprintdb.contestant('procedures', taken.signal), clients, seconds).finally(() =>
    clearInterval(poll),
  );
  const span = `${Math.round(run.seconds)} s ${taken.signal.aborted ? 'through a checkpoint' : 'that completed no checkpoint'}`;
  return new Result(`SprintDB, procedures, ${span}`, clients, [run]);
}

function costTable(results: readonly Result[]): string {
  return table(
    [
      ['For each transaction', 'CPU µs by role', 'Log bytes'],
      ...results.map((result) => [
        result.name,
        Object.keys(result.samples[0]?.cpuMicroseconds ?? {})
          .map((role) => `${role} ${figure(result.cpuMicroseconds(role))}`)
          .join(', '),
        figure(result.spread((run) => run.logBytes).median),
      ]),
    ],
    2,
  );
}

async function footprintTable(systems: readonly Loaded[]): Promise<string> {
  const rows = systems.map(async ({ name, loadSeconds, tidySeconds, footprint }) => {
    const { dataBytes, memoryBytes } = await footprint();
    return [
      name,
      figure(loadSeconds),
      figure(tidySeconds),
      figure(dataBytes / MEGABYTE),
      figure(memoryBytes / MEGABYTE),
    ];
  });
  return table([
    ['', 'Load s', 'Its checkpoint s', 'Data MB at the end', 'Memory MB of the data nodes or the primary'],
    ...(await Promise.all(rows)),
  ]);
}

function projection(result: Result, logNodes: number): string[] {
  const acceptor = result.cpuMicroseconds('other log nodes') / (logNodes - 1);
  const roles = {
    'Data node': result.cpuMicroseconds('data nodes'),
    'Client process': result.cpuMicroseconds('client'),
    'Leader: coordinator and acceptor': result.cpuMicroseconds('leader'),
    'Coordinator alone': result.cpuMicroseconds('leader') - acceptor,
    Acceptor: acceptor,
  };
  return [
    'A projection, not a measurement: the rate at which each role would fill one core of a machine of its own.',
    table([
      ['Role', 'CPU µs each', 'Transactions/s'],
      ...Object.entries(roles).map(([role, cpu]) => [role, figure(cpu), figure(Number((1e6 / cpu).toPrecision(2)))]),
    ]),
  ];
}
