// Turns successive health checks into the dashboard's history: samples of throughput and latency, a list of events, and
// each shard's latest size and load.

import type { NodeReport } from '../../cluster/node/node-report.js';
import { BUCKET_BOUNDS } from '../../runtime/process/counting-meter.js';
import type { ClusterHealth } from './health.js';
import { type ShardUsage, usageOf } from './shard-usage.js';

const MAX_SAMPLES = 240;
const MAX_EVENTS = 100;

export interface Sample {
  readonly timeMs: number;
  /** A transaction counts once, however many shards it commits on. */
  readonly commitsPerSecond: number;
  /** An abort counts on each shard that decides it. */
  readonly abortsPerSecond: number;
  readonly p50Ms: number | null;
  readonly p99Ms: number | null;
}

export interface ClusterEvent {
  readonly timeMs: number;
  readonly kind: 'good' | 'bad' | 'neutral';
  readonly text: string;
}

/** Two reports of one process. */
interface Pair {
  readonly before: NodeReport;
  readonly now: NodeReport;
}

export class History {
  /** The oldest sample comes first. */
  readonly samples: Sample[] = [];
  readonly events: ClusterEvent[] = [];
  /** For each shard. A node that has not reported, as while it runs a long statement, gives only its last size. */
  usage: Partial<ShardUsage>[] = [];
  #health: ClusterHealth | undefined;
  /**
   * The latest report of each node. It is kept while the node is silent, so that rates can be measured across the gap.
   */
  readonly #reports = new Map<string, NodeReport>();

  record(timeMs: number, health: ClusterHealth, reports: readonly NodeReport[]): void {
    const changes = this.#health ? changesBetween(this.#health, health) : [summaryEventOf(health)];
    this.events.push(...changes.map((change) => ({ timeMs, ...change })));
    const pairs = reports.flatMap((now): Pair[] => {
      const before = this.#reports.get(now.name);
      return before?.pid === now.pid && now.uptimeMs > before.uptimeMs ? [{ before, now }] : [];
    });
    if (this.#health) this.samples.push(this.#sample(timeMs, pairs));
    this.usage = health.shards.map(({ id, node }) => {
      const pair = pairs.find(({ now }) => now.name === node);
      const bytes = this.usage[id]?.bytes;
      return pair ? usageOf(id, pair.before, pair.now) : bytes === undefined ? {} : { bytes };
    });
    this.#health = health;
    for (const report of reports) this.#reports.set(report.name, report);
    for (const name of this.#reports.keys()) if (!isListed(name, health)) this.#reports.delete(name);
    this.samples.splice(0, this.samples.length - MAX_SAMPLES);
    this.events.splice(0, this.events.length - MAX_EVENTS);
  }

  #sample(timeMs: number, pairs: readonly Pair[]): Sample {
    const rate = (name: string): number => {
      const total = ({ meter }: NodeReport): number => sum(Object.values(meter.counters[name] ?? {}));
      return sum(
        pairs.map(({ before, now }) => (1000 * (total(now) - total(before))) / (now.uptimeMs - before.uptimeMs)),
      );
    };
    const buckets = BUCKET_BOUNDS.map((_, index) => {
      const inBucket = ({ meter }: NodeReport): number => meter.distributions.transaction_ms?.buckets[index] ?? 0;
      return sum(pairs.map(({ before, now }) => inBucket(now) - inBucket(before)));
    });
    return {
      timeMs,
      commitsPerSecond: rate('transactions'),
      abortsPerSecond: rate('aborts'),
      p50Ms: quantile(buckets, 0.5),
      p99Ms: quantile(buckets, 0.99),
    };
  }
}

function isListed(name: string, { nodes }: ClusterHealth): boolean {
  return nodes.some((node) => node.name === name);
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Estimates a quantile, assuming that the values in each bucket are spread evenly. */
function quantile(buckets: readonly number[], share: number): number | null {
  let rank = share * sum(buckets);
  for (const [index, count] of buckets.entries()) {
    const [low, high] = [BUCKET_BOUNDS[index - 1] ?? 0, BUCKET_BOUNDS[index] ?? 0];
    if (count > 0 && rank <= count) return low + ((high - low) * rank) / count;
    rank -= count;
  }
  return null;
}

type Change = Omit<ClusterEvent, 'timeMs'>;

function summaryEventOf({ serving, survivesFailure, summary }: ClusterHealth): Change {
  if (!serving) return { kind: 'bad', text: summary };
  return { kind: survivesFailure ? 'good' : 'neutral', text: summary };
}

function changesBetween(before: ClusterHealth, after: ClusterHealth): Change[] {
  const changes: Change[] = [];
  for (const { name, up, pid } of after.nodes) {
    const old = before.nodes.find((node) => node.name === name);
    if (up !== (old?.up ?? false))
      changes.push({ kind: up ? 'good' : 'bad', text: `${name} is ${up ? 'up' : 'down'}` });
    else if (pid && old?.pid && pid !== old.pid) changes.push({ kind: 'neutral', text: `${name} restarted` });
  }
  for (const { name } of before.nodes) {
    if (!isListed(name, after)) changes.push({ kind: 'neutral', text: `${name} is no longer listed` });
  }
  if (after.shards.length !== before.shards.length) {
    changes.push({ kind: 'neutral', text: `The number of shards is now ${after.shards.length}` });
  }
  if (after.leader !== null && after.leader !== before.leader) {
    changes.push({ kind: 'neutral', text: `${after.leader} leads` });
  }
  for (const { id, leader } of after.groups?.slice(1) ?? []) {
    if (leader !== null && leader !== before.groups?.[id]?.leader)
      changes.push({ kind: 'neutral', text: `${leader} leads group ${id}` });
  }
  for (const { id, node, incarnation } of after.shards) {
    const old = before.shards[id];
    if (node === null && old?.node) changes.push({ kind: 'bad', text: `Shard ${id} is not served` });
    if (node !== null && (node !== old?.node || incarnation !== old.incarnation)) {
      changes.push({ kind: 'good', text: `Shard ${id} is on ${node}, as incarnation ${incarnation}` });
    }
  }
  if (after.summary !== before.summary) changes.push(summaryEventOf(after));
  return changes;
}
