// `sprintdb microbench`: one measurement of the micro-benchmark.

import { SprintError } from 'sprintdb';
import type { TerminationMode } from '../src/log-service/log-service.js';
import { counted, describeLogGroups, figure, table } from '../src/tools/harness/figures.js';
import { say, update } from '../src/tools/harness/progress.js';
import { describeDecisions } from '../src/tools/harness/rounds.js';
import { scoped } from '../src/tools/harness/scoped.js';
import type { TestbedOptions } from '../src/tools/harness/testbed.js';
import { InstrumentedCluster, type Observation } from './instrumented-cluster.js';
import { type DiskMode, NOT_DURABLE, PROFILES, type Profile } from './profiles.js';
import { type Shape, WriteWorkload } from './writes.js';

export interface MicrobenchOptions extends Shape {
  readonly shards: number;
  readonly groups?: number;
  readonly clients: number;
  readonly seconds: number;
  readonly warmup: number;
  readonly termination: TerminationMode;
  readonly consensus?: TestbedOptions['consensus'];
  readonly rounds?: TestbedOptions['rounds'];
  readonly disk: DiskMode;
  readonly profile: Profile;
  readonly linkDelayMs: number;
}

export interface Microbench extends MicrobenchOptions, Observation {
  readonly durable: boolean;
}

export async function runMicrobench(options: MicrobenchOptions, layout: TestbedOptions = {}): Promise<Microbench> {
  const { participants, shards, clients, seconds, warmup, termination, consensus, disk, profile, linkDelayMs } =
    options;
  if (participants > shards) {
    throw new SprintError(
      'MISUSE',
      `${participants} participants need as many shards. Raise --shards, or leave it out.`,
    );
  }
  if (disk === 'off') say(NOT_DURABLE);
  update('Starting a private cluster');
  return scoped(async (defer) => {
    const cluster = await InstrumentedCluster.start(defer, profile, {
      ...layout,
      shards,
      groups: options.groups,
      termination,
      consensus,
      rounds: options.rounds,
      disk,
    });
    const writes = await WriteWorkload.create(cluster.testbed.db);
    await cluster.applyConditions({ linkDelayMs });
    await cluster.observeIdle();
    update('Warming up');
    await writes.run(options, { clients, seconds: warmup });
    const onSecond = (second: number, completed: number): void =>
      update(`Running: ${second} of ${seconds} s, ${figure(completed)} transactions a second`);
    const observation = await cluster.observe(() => writes.run(options, { clients, seconds, onSecond }));
    await writes.verify();
    say('Every acknowledged write is stored, once');
    return { ...options, durable: disk === 'on', ...observation };
  });
}

export function describeMicrobench(result: Microbench): string {
  const { bytes, participants, shards, clients, termination, disk, profile, linkDelayMs, latencyMs } = result;
  const { messages, instances, syncs, networkBytes, logBytes } = result.perTransaction;
  const most = Math.max(...result.histogram.map(({ count }) => count));
  return [
    '',
    `${counted(bytes, 'byte')} to ${participants} of ${counted(shards, 'shard')}, ${counted(clients, 'client')}, ` +
      `${termination} termination, disk ${disk}${linkDelayMs > 0 ? `, links of ${linkDelayMs} ms` : ''}`,
    ...describeLogGroups(result.groups),
    `Profile ${profile}: ${PROFILES[profile].description}`,
    ...(result.consensus === 'etcd' ? ['The log is in etcd, whose own traffic is neither delayed nor counted.'] : []),
    ...(result.durable ? [] : [NOT_DURABLE]),
    '',
    `${figure(result.tps)} transactions a second`,
    `Latency in ms: ${Object.entries(latencyMs)
      .map(([name, value]) => `${name} ${figure(value)}`)
      .join(', ')}`,
    `For each: ${figure(messages)} messages, ${figure(networkBytes)} bytes sent by nodes, ${figure(instances)} instances; ` +
      `${figure(syncs)} syncs and ${figure(logBytes)} bytes at each acceptor`,
    ...describeDecisions(result.rounds ?? 'classic', result.decisions),
    '',
    table([
      ['', 'Up to ms', 'Transactions'],
      ...result.histogram.map(({ upToMs, count }) => [
        '█'.repeat(Math.ceil((30 * count) / most)),
        figure(upToMs),
        figure(count),
      ]),
    ]),
  ].join('\n');
}
