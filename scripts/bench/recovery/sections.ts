// Each section starts a cluster of its own, and gives its results as Markdown.

import { setTimeout as sleep } from 'node:timers/promises';
import type { TerminationMode } from '../../../src/log-service/log-service.js';
import { LULL_MS } from '../../../src/resource-manager/recovery/checkpoint-schedule.js';
import { figure, spreadOf, sum, table, withSpread } from '../../../src/tools/harness/figures.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import { MEGABYTE, Rig } from './rig.js';

export interface RecoverySettings {
  readonly termination: TerminationMode | undefined;
  readonly repeats: number;
  readonly shardMegabytes: number;
  readonly updateMegabytes: number;
}

const SMALL_MEGABYTES = 10;
const QUARTERS = 4;
/** Long enough for the cluster to start the checkpoint that it takes when the log stands still. */
const REST_MS = LULL_MS + 1500;

async function repeated(repeats: number, measure: () => Promise<number>): Promise<string> {
  const values: number[] = [];
  while (values.length < repeats) values.push(await measure());
  return withSpread(spreadOf(values));
}

/** How long commits stop when a node is killed. */
export async function failover(defer: Defer, { termination, repeats }: RecoverySettings): Promise<string> {
  const rig = await Rig.start(defer, SMALL_MEGABYTES, { termination, shards: 4, standbys: 1 });
  const pauseAtDeathOf = (victim: () => Promise<string>): Promise<string> =>
    repeated(repeats, async () => {
      await rig.settle();
      const node = await victim();
      const pauseMs = await rig.longestPauseMs(() => rig.cluster.kill(node));
      await rig.cluster.start(node);
      return pauseMs;
    });
  const rows = [
    ['kill -9 of', 'Longest wait for a commit, ms'],
    ['the leader', await pauseAtDeathOf(() => rig.leader())],
    ['a data node with standbys', await pauseAtDeathOf(() => rig.hostOf(0))],
  ];
  await rig.check();
  return table(rows);
}

/** One large shard: moved under load, and recovered on a node that holds nothing of it. */
export async function large(defer: Defer, { termination, repeats, shardMegabytes }: RecoverySettings): Promise<string> {
  const rig = await Rig.start(defer, shardMegabytes, { termination, shards: 1 });
  const megabytes = (await rig.gauge(await rig.hostOf(0), 'shard_memory_bytes')) / MEGABYTE;
  await rig.settle();
  await sleep(REST_MS);
  await rig.settle();
  const logMegabytes = (await rig.gauge(await rig.leader(), 'log_bytes')) / MEGABYTE;
  const pause = await repeated(repeats, async () => {
    await rig.settle();
    const destination = (await rig.hostOf(0)) === 'data1' ? 'data2' : 'data1';
    return rig.longestPauseMs(() => rig.db.move(0, destination));
  });
  const speed = await repeated(repeats, async () => {
    await rig.settle();
    const host = await rig.hostOf(0);
    const startMs = performance.now();
    await rig.cluster.kill(host);
    await rig.touch(0);
    const seconds = (performance.now() - startMs) / 1000;
    await rig.cluster.start(host);
    return megabytes / seconds;
  });
  await rig.check();
  return table([
    [`A shard of ${figure(megabytes)} MB, with ${figure(logMegabytes)} MB of log since its checkpoint`, ''],
    ['Longest wait for a commit during a move, ms', pause],
    ['Cold recovery, from kill -9 to the next commit, MB/s', speed],
  ]);
}

/** A long history over little data: the peaks of disk and memory in each quarter of it, and restarts around it. */
export async function history(
  defer: Defer,
  { termination, repeats, updateMegabytes }: RecoverySettings,
): Promise<string> {
  const rig = await Rig.start(defer, SMALL_MEGABYTES, { termination, shards: 4 });
  const { cluster } = rig;
  const restart = async (): Promise<string> => {
    await rig.settle();
    return repeated(repeats, () => rig.restartSeconds(cluster.nodes));
  };
  const before = await restart();
  const rows = [
    ['Written, MB', 'MB/s', 'Disk of a log node, MB', ...cluster.nodes.map((node) => `Memory of ${node}, MB`)],
  ];
  for (let quarter = 1; quarter <= QUARTERS; quarter++) {
    const megabytes = updateMegabytes / QUARTERS;
    const startMs = performance.now();
    const peaks = await peaksDuring(rig, rig.rewrite(megabytes));
    const speed = megabytes / ((performance.now() - startMs) / 1000);
    rows.push([quarter * megabytes, speed, ...peaks.map((bytes) => bytes / MEGABYTE)].map(figure));
  }
  const usage = Object.values(await cluster.usage());
  const checkpoints = sum(usage.map(({ meter }) => meter.counters.checkpoints?.[''] ?? 0));
  const after = await restart();
  await rig.check();
  const restarts = [
    [`Restart of every node, with ${SMALL_MEGABYTES} MB of rows`, 'Seconds'],
    ['Newly loaded', before],
    [`After ${figure(updateMegabytes)} MB of updates and ${checkpoints} checkpoints`, after],
  ];
  return `${table(rows, 0)}\n\n${table(restarts)}`;
}

/** Of the fullest log node's disk, and then of each node's memory. */
async function peaksDuring(rig: Rig, work: Promise<void>): Promise<number[]> {
  const { acceptors } = rig.cluster.config.topology;
  const ended = work.then(() => true);
  let peaks: number[] = [];
  do {
    const usage = await rig.cluster.usage();
    const diskBytes = Math.max(...acceptors.map((node) => rig.diskBytes(node)));
    const sample = [diskBytes, ...rig.cluster.nodes.map((node) => usage[node]?.rssBytes ?? 0)];
    peaks = sample.map((bytes, index) => Math.max(bytes, peaks[index] ?? 0));
  } while (!(await Promise.race([ended, sleep(100, false)])));
  return peaks;
}
