// What the parts of one replica share.

import type { NodeId } from '../../runtime/network.js';
import type { Retrier } from '../../runtime/retrier.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Keyring } from './keyring.js';
import type { InstanceMessage, Message, Proposal, Statement } from './messages.js';
import type { Proposals } from './proposals.js';
import type { Rules } from './rules.js';
import type { Store } from './store.js';

export interface ReplicaContext {
  readonly runtime: Runtime;
  readonly rules: Rules;
  readonly keyring: Keyring;
  readonly store: Store;
  readonly retrier: Retrier;
  /** The nodes whose records the log accepts. */
  readonly submitters: readonly NodeId[];
  /** How many bytes of records one lane holds. */
  readonly laneBytes: number;
  /** The acceptors that seem to be down. Only speed depends on this. */
  readonly absent: Set<NodeId>;
  send(to: readonly NodeId[], message: Message): void;
}

/** What the roles in one instance share. */
export interface InstanceContext extends ReplicaContext {
  readonly instance: number;
  readonly proposals: Proposals;
  /**
   * Sends a message, and repeats it until the next of its type or the end of the instance. Any `kept` statements and
   * `fills` are synced first (rule 1).
   */
  say(to: readonly NodeId[], message: InstanceMessage, kept?: readonly Statement[], fills?: readonly Proposal[]): void;
}

/** Rounds after the first have a leader. The turn passes on with each round and instance, so no liar keeps it. */
export function leaderOf({ rules: { members }, instance }: InstanceContext, round: number): NodeId {
  return members[(instance + round) % members.length] as NodeId;
}
