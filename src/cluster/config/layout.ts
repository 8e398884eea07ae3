// The usual cluster on one machine, as `init` and private clusters lay it out.

import { availableParallelism } from 'node:os';
import type { Role } from './config.js';

/** A data node runs SQL on one core. Half of the cores are left to the log and the clients, and two nodes allow a failover. */
export function fittedDataNodes(shards: number): number {
  return Math.max(2, Math.min(shards, Math.floor(availableParallelism() / 2)));
}

export function layOutNodes(logNodes: number, dataNodes: number): { name: string; roles: Role[] }[] {
  const numbered = (count: number, prefix: string, roles: Role[]): { name: string; roles: Role[] }[] =>
    Array.from({ length: count }, (_, index) => ({ name: `${prefix}${index + 1}`, roles }));
  return [...numbered(logNodes, 'log', ['acceptor', 'coordinator']), ...numbered(dataNodes, 'data', ['data'])];
}
