// Finds out where a cluster's shards are, and how large and how busy each is. It waits for a period in which the supervisor
// is neither placing a shard nor loading a standby, since a plan made then would begin from the wrong placement.

import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../../cluster/config/config.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import type { NodeId } from '../../runtime/network.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance, sleep } from '../../runtime/timers.js';
import { update } from '../harness/progress.js';
import { type ClusterHealth, HealthChecker } from '../monitor/health.js';
import { usageOf } from '../monitor/shard-usage.js';
import { takesShards } from '../monitor/verdict.js';
import type { MeasuredShard } from './plan.js';

const CHECK_TIMEOUT_MS = 2000;
const POLL_MS = 250;
/** A data node that has just started needs a moment to reach the leader. One that is refused never does. */
const JOINING_MS = 5000;

export interface Survey {
  /** The data nodes that take shards. */
  readonly nodes: readonly NodeId[];
  readonly shards: readonly MeasuredShard[];
  readonly leftOut: readonly { readonly node: NodeId; readonly reason: string }[];
}

interface Sample {
  readonly health: ClusterHealth;
  readonly reports: readonly NodeReport[];
}

export async function surveyCluster(
  config: Config,
  { sampleMs, timeoutMs }: { sampleMs: number; timeoutMs: number },
): Promise<Survey> {
  const checker = new HealthChecker(config);
  const deadlineMs = performance.now() + timeoutMs;
  const settledSample = async (): Promise<Sample> => {
    for (; ; await sleep(POLL_MS)) {
      const sample = await checker.check(CHECK_TIMEOUT_MS);
      if (!sample.health.serving) throw new SprintError('UNAVAILABLE', `Nothing was moved. ${sample.health.summary}`);
      const awaited = awaitedIn(sample);
      if (awaited === undefined) return sample;
      if (performance.now() > deadlineMs) throw timedOut(awaited);
      update(`Waiting for ${awaited}`);
    }
  };
  try {
    for (let first = await settledSample(); ; ) {
      await sleep(sampleMs);
      const last = sampleMs > 0 ? await settledSample() : first;
      if (isDeepStrictEqual(first.health.shards, last.health.shards)) return surveyOf(first, last);
      if (performance.now() > deadlineMs) throw timedOut('the shards to stop moving');
      first = last;
    }
  } finally {
    checker.close();
  }
}

function timedOut(awaited: string): SprintError {
  return new SprintError('TIMEOUT', `Nothing was moved. The time ran out while waiting for ${awaited}.`);
}

/** Says what has to happen before the sample can be used, if anything. */
function awaitedIn({ health, reports }: Sample): string | undefined {
  const open = health.nodes.filter(takesShards).map(({ name }) => name);
  for (const { name, roles, canHost, hasOtherCode } of health.nodes) {
    const report = reports.find((each) => each.name === name);
    if (canHost && !report) return `${name}, which is busy, to answer`;
    const isJoining = roles.includes('data') && !canHost && !hasOtherCode && report && report.uptimeMs < JOINING_MS;
    if (isJoining) return `${name} to join the cluster`;
  }
  for (const { id, node, standbys } of health.shards) {
    const closed = [node, ...standbys].find((holder) => holder === null || !open.includes(holder));
    if (closed !== undefined) return `shard ${id} to leave ${closed}, which takes no shards`;
    if (standbys.length !== Math.min(health.wantedStandbys, open.length - 1)) return `the standbys of shard ${id}`;
  }
  return undefined;
}

function surveyOf(first: Sample, last: Sample): Survey {
  const dataNodes = last.health.nodes.filter(({ roles }) => roles.includes('data'));
  const shards = last.health.shards.flatMap(({ id, node, standbys }) => {
    const [before, after] = [first, last].map(({ reports }) => reports.find(({ name }) => name === node));
    if (node === null || !before || !after) return [];
    const { bytes, load } = usageOf(id, before, after);
    return { id, node, standbys, bytes, load };
  });
  return {
    nodes: dataNodes.filter(takesShards).map(({ name }) => name),
    shards,
    leftOut: dataNodes
      .filter((node) => !takesShards(node))
      .map(({ name, up, drained, note }) => ({
        node: name,
        reason: drained ? 'it is drained' : up ? `it is ${note}` : `it is down (${note})`,
      })),
  };
}
