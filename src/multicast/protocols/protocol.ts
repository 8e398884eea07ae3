// What a multicast protocol is to its host. It is a pure state machine, of which each group runs one. The host feeds it
// the decided records of the group's log, so where a paper says "when consensus decides", a method here is called.

import { groupOf } from '../../consensus/log-groups.js';
import type { Envelope } from '../envelope.js';
import type { Entry, Guess, MulticastRecord } from '../records.js';

/** The group in which a protocol runs, and all that the protocol can do. */
export interface Group {
  readonly self: number;
  /** How many groups the cluster has. */
  readonly count: number;
  /** The entry is logged by the other group once, and in order. */
  send(to: number, entry: Entry): void;
  /** How many entries the other group has not acknowledged. */
  backlog(to: number): number;
  deliver(envelope: Envelope): void;
  /** Notes a message that came from another group, so that the client's own copy is dropped as a repeat. */
  witness(envelope: Envelope): void;
  /** Counts an event in the metrics. */
  note(name: string): void;
}

export interface Protocol {
  /** How many messages are neither delivered nor passed on. */
  readonly held: number;
  /** A client's message. The host has dropped its repeats. */
  submit(envelope: Envelope): void;
  receive?(from: number, entry: Entry): void;
  guess?(guess: Guess): void;
  tick?(wallMs: number): void;
  /** Is called at the end of each instance, to deliver what has become deliverable. */
  settle?(): void;
  /** Plain data, which the host encodes at once. */
  snapshot?(): unknown;

  // Only a leader calls the rest, with records that are not decided. They must not change the replicated state.

  /** The guesses to send to other groups, as these records are proposed. */
  forecast?(proposed: readonly MulticastRecord[]): Map<number, Guess>;
  /** The messages that are certain to be delivered next, in order, whatever becomes of these records. */
  foresee?(undecided: readonly MulticastRecord[]): Envelope[];
}

export interface ProtocolRules {
  /** `saved` is what `snapshot` returned, or undefined in an empty log. */
  start(group: Group, saved: unknown): Protocol;
  /** The groups to which a client sends a message with these destinations, which are in ascending order. */
  entrances(destinations: readonly number[]): readonly number[];
  /** The group that delivers to every shard. By default each group delivers to its own. */
  readonly deliverer?: number;
  /** How often the leader logs a tick. By default it never does. */
  readonly tickMs?: number;
}

/** The group from which a shard gets its deliveries. */
export function delivererOf(rules: ProtocolRules, shard: number, groups: number): number {
  return rules.deliverer ?? groupOf(shard, groups);
}
