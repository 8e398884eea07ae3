// Which clusters can use which value of "multicast". docs/multicast.md describes the protocols.

import { MAX_ENVELOPE_BYTES } from '../../multicast/envelope.js';
import { CLUSTER_PROTOCOLS, type MulticastProtocol } from '../../multicast/multicast.js';
import type { Topology } from '../topology.js';

export const MULTICAST_SETTINGS = ['none', ...CLUSTER_PROTOCOLS] as const;

export type MulticastSetting = (typeof MULTICAST_SETTINGS)[number];

const MIN_PROPOSAL_BYTES = 2 * MAX_ENVELOPE_BYTES;
const NEEDS_ALL_GROUPS = 'It writes to the log while idle, and stops when any group does';
const DRAWBACKS = new Map<unknown, string>([
  ['tree', 'It takes three steps for each level of its tree, and needs groups that a call does not address'],
  ['rounds', NEEDS_ALL_GROUPS],
  ['optimistic', NEEDS_ALL_GROUPS],
] satisfies [MulticastProtocol, string][]);

/** Says why a cluster cannot use the protocol, if it is one of those that exist only for comparison. */
export function multicastRefusal(protocol: unknown): string | undefined {
  const drawback = DRAWBACKS.get(protocol);
  return (
    drawback &&
    `a cluster cannot use the multicast "${protocol}". ${drawback}, so it exists only in the simulator and in ` +
      `"sprintdb microbench". Choose one of ${MULTICAST_SETTINGS.join(', ')}`
  );
}

/** Describes the first way in which the other settings do not fit "multicast", if there is one. */
export function findMulticastConflict(engine: 'paxos' | 'etcd', topology: Topology): string | undefined {
  const { multicast, termination, maxProposalBytes } = topology;
  if (multicast === undefined) return undefined;
  const needs = (what: string, remedy: string): string =>
    `the multicast "${multicast}" needs ${what}. Set "multicast" to "none", or ${remedy}`;
  if (engine === 'etcd')
    return needs('the paxos engine, because it keeps a log of its own on the acceptors', 'leave etcd out');
  if (termination === 'uncoordinated')
    return needs('coordinated termination, because the leading coordinator runs it', 'use coordinated termination');
  if (maxProposalBytes < MIN_PROPOSAL_BYTES)
    return needs("room for a call's keys in one proposal", `raise "maxProposalBytes" to ${MIN_PROPOSAL_BYTES}`);
  return undefined;
}

/** The line of a report that names the protocol. There is none without a multicast. */
export function describeMulticast(protocol = 'none'): string[] {
  return protocol === 'none' ? [] : [`Calls to several keys are ordered by the ${protocol} multicast.`];
}
