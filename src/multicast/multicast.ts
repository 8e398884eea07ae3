// The seam of atomic multicast. A client sends one message to several shards, and they all get it in an order that they
// agree on, so the calls that these messages announce can queue for their keys and need not wound one another.
//
// 1. Each addressed incarnation gets a message at most once, and only if it was sent.
// 2. If one gets it, or the sender lives and does not cancel, each gets it, unless that incarnation is replaced.
// 3. The order of messages that share a key on a shard has no cycle across shards.
//
// The second gives way at the limits in host/senders.ts and host/mailboxes.ts. Nothing more is promised: in particular,
// the order need not follow real time. Locks and votes alone keep data correct.

import type { Cancel } from '../runtime/runtime.js';
import type { Key } from '../sql/values.js';

/** The protocols that a real cluster can run. */
export const CLUSTER_PROTOCOLS = ['sequencer', 'basecast', 'fastcast', 'geopaxos', 'generic'] as const;
/** The protocols that exist only to be compared with, in the simulator and the micro-benchmark. */
export const COMPARISON_PROTOCOLS = ['tree', 'rounds', 'optimistic'] as const;
export const MULTICAST_PROTOCOLS = [...CLUSTER_PROTOCOLS, ...COMPARISON_PROTOCOLS] as const;

export type MulticastProtocol = (typeof MULTICAST_PROTOCOLS)[number];

/** One addressee of a message. Two keys are the same if they are `===`. */
export interface OrderedPart {
  readonly shard: number;
  readonly incarnation: number;
  readonly keys: readonly Key[];
}

/** It is written to the log, so it holds only what the order needs. Arguments go straight to the shards. */
export interface Ordered {
  /** Each `send` is a message of its own, whatever its id: multicast only carries the id. */
  readonly id: string;
  /** At least one, and at most one for each shard. */
  readonly parts: readonly OrderedPart[];
}

export interface Multicast {
  /**
   * Sends until the message is in a log. One that is cancelled may still be delivered, to all of its parts. One that is
   * too large for a log is never delivered.
   */
  send(message: Ordered): Cancel;
  /** Delivers the messages for one incarnation, including those ordered before this call. Call it once for each. */
  receive(shard: number, incarnation: number, deliver: (message: Ordered) => void): Cancel;
}
