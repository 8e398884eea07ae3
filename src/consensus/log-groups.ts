// A log group is a set of acceptors and coordinators with a consensus of its own. A node belongs to at most one.

import { invariant } from '../runtime/invariant.js';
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

/** One of several groups. */
export interface GroupPlace {
  readonly group: number;
  readonly groups: number;
}

/** Whether the shard belongs to the group. Without a place there is only one group. */
export function isInGroup(shard: number, place: GroupPlace | undefined): boolean {
  return place === undefined || groupOf(shard, place.groups) === place.group;
}

/** Picks the item of the shard's group from a list that has one for each group. */
export function ofShard<Item>(shard: number, items: readonly Item[]): Item {
  const item = items[groupOf(shard, items.length)];
  invariant(item !== undefined, 'there is at least one group');
  return item;
}

/** The place of a log node's group. It is undefined if there is only one group, or if the node is in none. */
export function placeOf(node: NodeId, groups: readonly LogGroup[] | undefined): GroupPlace | undefined {
  const group = groups && groupOfNode(node, groups);
  return groups && group !== undefined ? { group, groups: groups.length } : undefined;
}
