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

export function layOutNodes(logNodes: number, dataNodes: number): { name: string; roles: Role[] }[] {
  const numbered = (count: number, prefix: string, roles: Role[]): { name: string; roles: Role[] }[] =>
    Array.from({ length: count }, (_, index) => ({ name: `${prefix}${index + 1}`, roles }));
  return [...numbered(logNodes, 'log', ['acceptor', 'coordinator']), ...numbered(dataNodes, 'data', ['data'])];
}
