// What a reshard costs: how long TPC-C's calls wait meanwhile, and how time and memory grow with the data.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Database } from 'sprintdb';
import { figure, table } from '../../../src/tools/harness/figures.js';
import { say } from '../../../src/tools/harness/progress.js';
import { untilQuiet } from '../../../src/tools/harness/quiet.js';
import { scoped } from '../../../src/tools/harness/scoped.js';
import { Testbed } from '../../../src/tools/harness/testbed.js';
import { awaitCheckpointOfLoad, installShowingProgress, startTpccCluster } from '../../../tpcc/benchmark.js';
import { errorCount } from '../../../tpcc/report.js';
import { fullScale } from '../../../tpcc/schema.js';
import { createSprintSystem } from '../../../tpcc/sprint-system.js';
import { Workload } from '../../../tpcc/workload.js';

interface Settings {
  readonly warehouses: number;
  readonly clients?: number | undefined;
  readonly rows: readonly number[];
}

const [FEW, MANY, FINAL] = [2, 8, 3];
const CLIENTS = 16;
const IDLE_SECONDS = 10;
const LONGEST_SECONDS = 3600;
const ROWS_PER_INSERT = 50_000;
const SAMPLE_MS = 250;

export async function reshardSection(settings: Settings): Promise<string[]> {
  const growth = [
    [
      'Rows',
      `${FEW} to ${MANY} shards, s`,
      `${MANY} to ${FINAL}, s`,
      'Data, MB',
      'Data nodes before, MB',
      'At most',
      'Log nodes before, MB',
      'At most',
    ],
  ];
  const waits = await underTpcc(settings);
  for (const rows of settings.rows) growth.push(await atSize(rows));
  return [table(waits), table(growth)];
}

function underTpcc({ warehouses, clients = CLIENTS }: Settings): Promise<string[][]> {
  return scoped(async (defer) => {
    const testbed = await startTpccCluster(defer, { shards: FEW, dataNodes: 2 });
    const { db } = testbed;
    const scale = fullScale(warehouses);
    await installShowingProgress(db, scale);
    await awaitCheckpointOfLoad(testbed);
    const workload = await Workload.begin(createSprintSystem(db, 'procedures'), scale, 1);
    const phases: [string, () => Promise<unknown>][] = [
      ['No reshard', () => sleep(1000 * IDLE_SECONDS)],
      [`${FEW} to ${MANY} shards`, () => db.reshard(MANY)],
      [`${MANY} to ${FINAL}`, () => db.reshard(FINAL)],
      [`${FINAL} to ${FEW}`, () => db.reshard(FEW)],
      [`${FEW} to ${MANY}, a data node killed`, () => reshardWithKill(testbed, MANY, 'data1')],
      [`${MANY} to ${FINAL}, the leader killed`, async () => reshardWithKill(testbed, FINAL, await leaderOf(db))],
    ];
    const rows = [['', 'Seconds', 'Transactions/s', 'p99, ms', 'Longest call, ms', 'Errors']];
    for (const [name, phase] of phases) {
      const stop = new AbortController();
      let longestMs = 0;
      const onCompleted = (_: number, latencyMs: number): void => {
        longestMs = Math.max(longestMs, latencyMs);
      };
      const [run] = await Promise.all([
        workload.run({ clients, seconds: LONGEST_SECONDS, signal: stop.signal, onCompleted }),
        phase().finally(() => stop.abort()),
      ]);
      const row = [
        name,
        ...[run.seconds, run.tps, run.latencyMs.p99, longestMs, errorCount(run)].map((n) => figure(n)),
      ];
      say(row.join(' | '));
      rows.push(row);
    }
    const problems = (await workload.check()).flatMap((check) => check.problems);
    if (problems.length > 0) throw new Error(`TPC-C is inconsistent after the reshards: ${problems.join('; ')}`);
    return rows;
  });
}

async function leaderOf(db: Database): Promise<string> {
  return (await db.status()).leader ?? 'log1';
}

/** Kills the node once rows are being copied, and starts it again. */
async function reshardWithKill({ db, cluster }: Testbed, shards: number, node: string): Promise<void> {
  let restarted: Promise<unknown> | undefined;
  const onProgress = ({ copiedRows }: { copiedRows: number }): void => {
    if (copiedRows > 0) restarted ??= cluster.kill(node).then(() => cluster.start(node));
  };
  await db.reshard(shards, { onProgress });
  await restarted;
  await cluster.ready();
}

function atSize(rows: number): Promise<string[]> {
  return scoped(async (defer) => {
    say(`${figure(rows)} rows`);
    const testbed = await Testbed.start(defer, { shards: FEW, dataNodes: 2 });
    const { db, topology } = testbed;
    await db.exec('CREATE TABLE item (id INTEGER PRIMARY KEY, body TEXT); PARTITION TABLE item ON (id)');
    for (let first = 1; first <= rows; first += ROWS_PER_INSERT) {
      await db.query(
        `WITH RECURSIVE n (i) AS (SELECT ? UNION ALL SELECT i + 1 FROM n WHERE i < ?)
         INSERT INTO item SELECT i, printf('%0100d', i) FROM n`,
        [first, Math.min(first + ROWS_PER_INSERT - 1, rows)],
      );
    }
    await untilQuiet(async () => (await testbed.usage())().cpuMs);
    const { rows: sizes } = await db.query('SELECT sum(bytes) AS bytes FROM sprintdb_tables');
    const memory = async (): Promise<number[]> => {
      const usage = await testbed.usage();
      return [topology.dataNodes, topology.acceptors].map((nodes) => usage(nodes).memoryBytes / 1e6);
    };
    const before = await memory();
    let most = before;
    const seconds: number[] = [];
    for (const shards of [MANY, FINAL]) {
      const startMs = performance.now();
      const ended = db.reshard(shards).then(() => seconds.push((performance.now() - startMs) / 1000));
      while (!(await Promise.race([ended, sleep(SAMPLE_MS)]))) {
        most = (await memory()).map((now, at) => Math.max(now, most[at] ?? 0));
      }
    }
    const figures = [
      rows,
      ...seconds,
      Number(sizes[0]?.bytes) / 1e6,
      ...before.flatMap((each, at) => [each, most[at] ?? 0]),
    ];
    return figures.map((each) => figure(each));
  });
}
