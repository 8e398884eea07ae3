// Works out a shard's size and load from two reports of the node that serves it.

import type { NodeReport } from '../../cluster/node/node-report.js';

export interface ShardUsage {
  readonly bytes: number;
  /** The share of the time that the node spent on the shard's statements and calls. */
  readonly load: number;
  readonly stepsPerSecond: number;
}

export function usageOf(shard: number, before: NodeReport, after: NodeReport): ShardUsage {
  const perMs = (name: string): number => {
    const total = ({ meter }: NodeReport): number => meter.counters[name]?.[shard] ?? 0;
    return (total(after) - total(before)) / Math.max(1, after.uptimeMs - before.uptimeMs);
  };
  return {
    bytes: after.meter.gauges.shard_memory_bytes?.[shard] ?? 0,
    load: perMs('shard_busy_ms'),
    stepsPerSecond: 1000 * perMs('shard_steps'),
  };
}
