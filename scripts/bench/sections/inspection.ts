// What the system tables cost TPC-C, and how soon a node serves again when a runaway join is stopped.
//
// Two runs of TPC-C differ by more than that cost. So it is taken from a profile, as the share of the samples that fall in
// the code which keeps and reads those tables.

import { spawn } from 'node:child_process';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'sprintdb';
import { figure, spreadOf, sum, table, withSpread } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { type Defer, scoped, temporaryFolder } from '../../../src/tools/harness/scoped.js';
import { Testbed } from '../../../src/tools/harness/testbed.js';
import { WorkReader } from '../../../src/tools/monitor/work.js';
import { type Samples, startProfile } from '../inspection-profile.js';
import type { Settings } from '../race.js';
import { loadSprintdb, verify } from '../systems.js';

const CLIENTS = 96;
const WARM_UP_SECONDS = 10;
const JOIN = 'SELECT count(*) FROM big a, big b, big c, big d WHERE a.n + b.n + c.n + d.n < 0';
const PATIENCE = { timeoutMs: 600_000 };

export async function inspectionSection(settings: Settings): Promise<string[]> {
  return [await scoped((defer) => cancellations(defer, settings)), await scoped((defer) => cost(defer, settings))];
}

async function cost(defer: Defer, { warehouses, seconds, repeats }: Settings): Promise<string> {
  const folder = temporaryFolder(defer);
  const wrap = { module: import.meta.resolve('../inspection-profile.js'), options: folder };
  const system = await loadSprintdb(defer, 'SprintDB', warehouses, { wrap });
  const { cluster, topology } = system.testbed;
  const pids = Object.entries(cluster.pids).flatMap(([name, pid]) => (topology.dataNodes.includes(name) ? pid : []));
  const toggleProfiles = (): void => {
    for (const pid of pids) process.kill(pid, 'SIGUSR2');
  };
  const samplesOf = async (pid: number): Promise<Samples> => {
    const path = join(folder, String(pid));
    while (!existsSync(path)) await sleep(20);
    const samples = JSON.parse(readFileSync(path, 'utf8'));
    rmSync(path);
    return samples;
  };
  const reader = new WorkReader(cluster.config);
  defer(() => reader.disconnect());
  const watch = async (): Promise<void> => {
    for (let second = 0; second < seconds; second++) await Promise.all([reader.read(), sleep(1000)]);
  };
  const percent = (all: readonly Samples[]): number =>
    (100 * sum(all.map(({ inspecting }) => inspecting))) / sum(all.map(({ busy }) => busy));

  const rows = [['TPC-C, with a dashboard open', "Share of the data nodes' time, %", "Share of the client's time, %"]];
  for (const style of ['procedures', 'sql'] as const) {
    say(`Profiling the style ${style}`);
    const contestant = system.contestant(style);
    await contestant.run(CLIENTS, Math.min(seconds, WARM_UP_SECONDS));
    const [onNodes, inClient]: [number[], number[]] = [[], []];
    for (let round = 0; round < repeats; round++) {
      toggleProfiles();
      const stop = startProfile();
      await Promise.all([contestant.run(CLIENTS, seconds), watch()]);
      toggleProfiles();
      inClient.push(percent([stop()]));
      onNodes.push(percent(await Promise.all(pids.map(samplesOf))));
    }
    rows.push([style, withSpread(spreadOf(onNodes)), withSpread(spreadOf(inClient))]);
  }
  await verify(system);
  return table(rows);
}

async function cancellations(defer: Defer, { repeats }: Settings): Promise<string> {
  const { db, cluster } = await Testbed.start(defer, { shards: 2, dataNodes: 1 });
  const other = await connect(cluster.configPath, PATIENCE);
  defer(() => other.close());
  await db.exec(`CREATE TABLE big (n INTEGER PRIMARY KEY);
    WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r LIMIT 1000) INSERT INTO big SELECT i FROM r`);
  const runHere = (signal?: AbortSignal): void => void other.query(JOIN, [], { signal }).catch(() => {});

  /** Each starts the join, and returns the function that stops it. */
  const ways: Record<string, () => (id: string) => unknown> = {
    'Its signal': () => {
      const controller = new AbortController();
      runHere(controller.signal);
      return () => controller.abort();
    },
    '`db.cancel` from another client': () => {
      runHere();
      return (id) => db.cancel(id);
    },
    '`kill -9` of its client': () => {
      const program = `const { connect } = await import(${JSON.stringify(import.meta.resolve('sprintdb'))});
        await (await connect(process.argv[1], ${JSON.stringify(PATIENCE)})).query(process.argv[2]);`;
      const child = spawn(process.execPath, ['--input-type=module', '-e', program, cluster.configPath, JOIN]);
      defer(() => void child.kill('SIGKILL'));
      return () => child.kill('SIGKILL');
    },
  };
  const untilRunning = async (): Promise<string> => {
    for (; ; await sleep(20)) {
      const { rows } = await db.sql`SELECT id FROM sprintdb_activity WHERE statement = ${JOIN} AND statement_ms > 1000`;
      if (rows[0]) return String(rows[0].id);
    }
  };

  const rows = [['The join is stopped by', 'Until a point read answers, ms']];
  for (const [name, start] of Object.entries(ways)) {
    const times = [];
    for (let round = 0; round < repeats; round++) {
      const stop = start();
      const id = await untilRunning();
      const startedMs = performance.now();
      await Promise.all([stop(id), db.query('SELECT n FROM big WHERE n = 1')]);
      times.push(performance.now() - startedMs);
      say(`${name}: ${figure(performance.now() - startedMs)} ms`);
    }
    rows.push([name, withSpread(spreadOf(times))]);
  }
  return table(rows);
}
