// What the roles in one instance share.

import type { NodeId } from '../../runtime/network.js';
import type { ReplicaContext } from './context.js';
import type { InstanceMessage, Proposal, Statement } from './messages.js';
import type { Proposals } from './proposals.js';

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
