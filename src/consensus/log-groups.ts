// A log group is a set of acceptors and coordinators with a consensus of its own. A node belongs to at most one.

import type { NodeId } from '../runtime/network.js';

export interface LogGroup {
  readonly acceptors: readonly NodeId[];
  readonly coordinators: readonly NodeId[];
}

/** The group that logs a shard's votes, out of `groups` groups. It holds for shards that resharding adds, too. */
export function groupOf(shard: number, groups: number): number {
  return shard % groups;
}

/** The group in which the node is an acceptor or a coordinator, if any. */
export function groupOfNode(node: NodeId, groups: readonly LogGroup[]): number | undefined {
  const group = groups.findIndex(
    ({ acceptors, coordinators }) => acceptors.includes(node) || coordinators.includes(node),
  );
  return group < 0 ? undefined : group;
}
