// Works out the log groups from the nodes' "group" settings, and which clusters can have several.

import type { LogGroup } from '../../consensus/log-groups.js';
import type { NodeId } from '../../runtime/network.js';
import type { Topology } from '../topology.js';

export const MAX_GROUPS = 16;

interface GroupedNode {
  readonly name: NodeId;
  readonly roles: readonly string[];
  readonly group: number;
}

/** The nodes are sorted, so that files which list them in different orders still describe one cluster. */
export function groupsIn(nodes: readonly GroupedNode[]): LogGroup[] {
  const withRole = (role: string, group: number): NodeId[] =>
    nodes
      .filter((node) => node.group === group && node.roles.includes(role))
      .map(({ name }) => name)
      .sort();
  return Array.from({ length: Math.max(0, ...nodes.map(({ group }) => group)) + 1 }, (_, group) => ({
    acceptors: withRole('acceptor', group),
    coordinators: withRole('coordinator', group),
  }));
}

/** Describes the first way in which the groups do not fit the cluster, if there is one. */
export function findGroupsConflict(
  nodes: readonly GroupedNode[],
  engine: 'paxos' | 'etcd',
  { groups, termination, rounds = 'classic', shards }: Topology,
): string | undefined {
  if (groups === undefined) return undefined;
  const stray = nodes.find(({ group, roles }) => group > 0 && roles.every((role) => role === 'data'));
  if (stray)
    return `"nodes.${stray.name}.group" is only for acceptors and coordinators: a data node hosts the shards of any group`;
  for (const [group, { acceptors, coordinators }] of groups.entries()) {
    if (acceptors.length + coordinators.length === 0) {
      return `no node is in log group ${group}, but one is in group ${groups.length - 1}. Number the groups from 0, without gaps`;
    }
    const role = acceptors.length === 0 ? 'acceptor' : coordinators.length === 0 ? 'coordinator' : undefined;
    if (role) return `log group ${group} must include a node with the role "${role}"`;
  }
  const needs = (what: string): string => `several log groups need ${what}`;
  if (engine === 'etcd') return needs('the paxos engine, because each group is a set of acceptors');
  if (termination === 'uncoordinated')
    return needs('coordinated termination, because their coordinators exchange the votes');
  if (rounds !== 'classic') return needs(`"classic" rounds, not "${rounds}", because one leader speaks for each group`);
  if (shards < groups.length)
    return `${groups.length} log groups need at least as many shards, and "shards" is ${shards}`;
  return undefined;
}

/** Names the log nodes of each group, for a comparison of two configurations. */
export function describeGroups(groups: readonly LogGroup[]): string {
  const describe = ({ acceptors, coordinators }: LogGroup): string => {
    const others = coordinators.filter((node) => !acceptors.includes(node));
    return acceptors.join(', ') + (others.length > 0 ? ` with ${others.join(', ')}` : '');
  };
  return groups.map((group, index) => `group ${index}: ${describe(group)}`).join('; ');
}
