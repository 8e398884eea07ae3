// Works out, from the state of the nodes and shards, whether a cluster serves, whether it would survive another failure,
// and what else its operator should know.

import type { Role } from '../../cluster/config/config.js';
import { groupOf } from '../../consensus/log-groups.js';
import { majorityOf } from '../../consensus/quorum.js';
import type { ClusterStatus } from '../../protocol/directory-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { WRONG_TOKEN } from './probe.js';

const MAX_NAMED_SHARDS = 8;

export interface NodeView {
  readonly name: NodeId;
  readonly address: string;
  readonly roles: readonly Role[];
  /** The log group of an acceptor or a coordinator. It is absent unless there are several. */
  readonly group?: number;
  readonly up: boolean;
  readonly ready: boolean;
  /** Whether it is a log node that can vote, even if it is not ready because other nodes are missing. */
  readonly canVote: boolean;
  /** Whether it is a coordinator node that is in touch with the others. A node can be up while they refuse it. */
  readonly canLead: boolean;
  /** Whether it is a data node that could take over a shard. A drained node can, as a last resort. */
  readonly canHost: boolean;
  /** Whether its files lack the deployed procedures. */
  readonly hasOtherCode: boolean;
  readonly drained: boolean;
  /** Why the node is down, or what it is waiting for. */
  readonly note: string | null;
  readonly pid: number | null;
  readonly rssBytes: number | null;
}

export type ShardView = ClusterStatus['shards'][number] & {
  /** False if the shard has no node, and also if its node cannot commit because the log is unavailable. */
  readonly serving: boolean;
};

export interface GroupView {
  readonly id: number;
  readonly leader: NodeId | null;
  /** Why the group's shards cannot commit, or null. */
  readonly outage: string | null;
}

export interface Verdict {
  readonly serving: boolean;
  /** Whether service would go on, or resume by itself, whichever one node failed next. */
  readonly survivesFailure: boolean;
  readonly summary: string;
  /** What is amiss although the cluster serves. Each is a sentence or two. */
  readonly warnings: readonly string[];
}

interface Findings {
  readonly nodes: readonly NodeView[];
  readonly shards: readonly ShardView[];
  readonly wantedStandbys: number;
  readonly reshard?: ClusterStatus['reshard'];
  readonly rounds?: string;
  readonly configuredRounds?: string | undefined;
  readonly fallback?: string | null;
  /** The result of `logOutage`. */
  readonly outage: string | undefined;
}

export function judge(findings: Findings): Verdict {
  const unserved = findings.shards.filter(({ node }) => node === null);
  const outage = findings.outage ?? (unserved.length > 0 ? `no node serves ${named(unserved)}` : undefined);
  if (outage !== undefined) {
    return {
      serving: false,
      survivesFailure: false,
      summary: `Cannot serve: ${outage}.${describeReshard(findings)}`,
      warnings: [],
    };
  }
  const needed = neededNodes(findings);
  const summary =
    needed.length > 0
      ? `Serving, but cannot survive the failure of ${needed.join(' or ')}.`
      : 'Serving, and can survive the failure of any one node.';
  const warnings = [...missingStandbys(findings), ...missingCode(findings), ...otherRounds(findings)];
  return {
    serving: true,
    survivesFailure: needed.length === 0,
    summary: summary + describeReshard(findings),
    warnings,
  };
}

function describeReshard({ reshard }: Findings): string {
  if (reshard === undefined) return '';
  const { from, to, movedSlots, totalSlots } = reshard;
  return ` A reshard from ${from} to ${to} shards has moved ${movedSlots} of ${totalSlots} slots.`;
}

/** Whether the supervisor would give the node a shard or a standby while it has a choice. */
export function takesShards({ canHost, drained }: NodeView): boolean {
  return canHost && !drained;
}

/** Says why no shard can commit, if that is so. */
export function logOutage(
  nodes: readonly NodeView[],
  leader: NodeId | null,
  refusal: string | undefined,
): string | undefined {
  if (refusal !== undefined) return refusal;
  if (!nodes.some(({ up }) => up)) {
    const refusing = nodes.find(({ note }) => note === WRONG_TOKEN);
    return refusing ? `cannot connect to ${refusing.name}: ${WRONG_TOKEN}` : 'no node answers';
  }
  const acceptors = nodes.filter(({ roles }) => roles.includes('acceptor'));
  const quorum = majorityOf(acceptors.length);
  const voters = acceptors.filter(({ canVote }) => canVote);
  if (voters.length < quorum) return `${voters.length} of ${acceptors.length} log nodes ready, and ${quorum} needed`;
  if (leader === null) return 'there is no leader';
  const waiting = voters.filter(({ ready }) => !ready);
  return voters.length - waiting.length < quorum ? `${waiting[0]?.name} is ${waiting[0]?.note}` : undefined;
}

/** Names each group that is out, with its shards. */
export function groupsOutage(groups: readonly GroupView[], shards: readonly ShardView[]): string | undefined {
  const reasons = groups.flatMap(({ id, outage }) => {
    const stopped = shards.filter((shard) => groupOf(shard.id, groups.length) === id);
    return outage === null ? [] : `in log group ${id} (${named(stopped)}), ${outage}`;
  });
  return reasons.join('; ') || undefined;
}

/** The nodes for which no other could stand in. */
function neededNodes({ nodes, shards }: Findings): NodeId[] {
  const isNeeded = (node: NodeView): boolean => {
    const acceptors = nodes.filter(({ roles, group }) => roles.includes('acceptor') && group === node.group);
    const voters = acceptors.filter(({ ready }) => ready);
    const others = nodes.filter((other) => other !== node);
    return (
      (voters.includes(node) && voters.length <= majorityOf(acceptors.length)) ||
      (node.canLead && !others.some(({ canLead, group }) => canLead && group === node.group)) ||
      (shards.some((shard) => shard.node === node.name) && !others.some(({ canHost }) => canHost))
    );
  };
  return nodes.filter(isNeeded).map(({ name }) => name);
}

function missingStandbys({ nodes, shards, wantedStandbys: standbys }: Findings): string[] {
  const lacking = shards.filter((shard) => shard.standbys.length < standbys);
  if (lacking.length === 0) return [];
  const hosts = nodes.filter(takesShards).length;
  const lack = standbys === 1 ? 'No standby is ready' : `Fewer than ${standbys} standbys are ready`;
  const remedy =
    hosts > standbys
      ? 'The data nodes are loading what is missing.'
      : `That takes ${standbys + 1} data nodes that accept shards, and the cluster has ${hosts}.`;
  return [`${lack} for ${named(lacking)}. ${remedy}`];
}

function missingCode({ nodes, shards }: Findings): string[] {
  const refusing = shards.filter(({ node }) => nodes.some(({ name, hasOtherCode }) => name === node && hasOtherCode));
  if (refusing.length === 0) return [];
  return [`Calls fail on ${named(refusing)}, for lack of the deployed procedures. Restore the files, or deploy.`];
}

function otherRounds({ rounds, configuredRounds = rounds, fallback }: Findings): string[] {
  const warnings = fallback ? [`The log has fallen back from ${rounds} to classic rounds: ${fallback}.`] : [];
  if (configuredRounds !== rounds) {
    warnings.push(
      `The configuration has ${configuredRounds} rounds. To change to them, stop all nodes and start them again.`,
    );
  }
  return warnings;
}

function named(shards: readonly ShardView[]): string {
  const ids = shards.slice(0, MAX_NAMED_SHARDS).map(({ id }) => id);
  return `shard ${ids.join(', ')}${shards.length > ids.length ? ` and ${shards.length - ids.length} more` : ''}`;
}
