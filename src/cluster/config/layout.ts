// The default nodes of a cluster on one machine. `sprintdb init` and the benchmarks' private clusters both use them.

import { availableParallelism } from 'node:os';
import type { Role } from './config.js';

/**
 * How many data nodes suit this machine. Each runs SQL on one core, and half of the cores are left to the log nodes and
 * the clients. There are at least two, so that a shard can fail over.
 */
export function fittedDataNodes(shards: number): number {
  return Math.max(2, Math.min(shards, Math.floor(availableParallelism() / 2)));
}

export interface PlacedNode {
  readonly name: string;
  readonly roles: Role[];
  readonly group?: number;
}

/** Each of the `groups` has `logNodes` nodes. They are numbered through: log1 to log3, log4 to log6, and so on. */
export function layOutNodes(logNodes: number, dataNodes: number, groups = 1): PlacedNode[] {
  const numbered = (count: number, prefix: string, roles: Role[]): PlacedNode[] =>
    Array.from({ length: count }, (_, index) => ({ name: `${prefix}${index + 1}`, roles }));
  const inGroup = (node: PlacedNode, index: number): PlacedNode =>
    groups > 1 ? { ...node, group: Math.floor(index / logNodes) } : node;
  return [
    ...numbered(groups * logNodes, 'log', ['acceptor', 'coordinator']).map(inGroup),
    ...numbered(dataNodes, 'data', ['data']),
  ];
}
