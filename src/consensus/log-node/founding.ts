// The membership messages of the log nodes, and the state that they carry. A cluster is founded once, when all its log
// nodes start with empty disks, and its founding record fixes its identity, members and settings. A node's standing
// says whether it is empty, rejoining after the loss of its disk, or a member that may vote.

import * as v from 'valibot';
import type { NodeId, Service } from '../../runtime/network.js';
import { count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';

/** Settings that existing data depends on, by the names that the configuration gives them. */
export type Settings = Readonly<Record<string, string | number>>;

const founding = v.object({
  cluster: v.string(),
  members: v.array(v.string()),
  /**
   * For each member, the random token that its empty disk was given. A node that still has its token has lost nothing.
   */
  births: v.array(v.string()),
  settings: v.record(v.string(), v.union([v.string(), v.number()])),
});

const standing = v.variant('phase', [
  /** The disk is empty. With `damaged` it once held data, so this node must not help to found a cluster. */
  v.object({ phase: v.literal('blank'), birth: v.string(), damaged: v.boolean() }),
  /** The node lost its disk, and is copying the state of the others. */
  v.object({ phase: v.literal('joining'), founding }),
  /** The node may vote. `generations` holds the latest that it knows of each member. */
  v.object({ phase: v.literal('member'), founding, generations: v.array(count) }),
]);

const message = v.variant('type', [
  /** With `claim`, the sender asks the receiver to record that number as the sender's new generation. */
  v.object({ type: v.literal('hello'), nonce: v.string(), standing, claim: v.optional(count) }),
  /** `granted` is the claimed generation if the claim was recorded, and 0 if it was refused. */
  v.object({ type: v.literal('answer'), nonce: v.string(), standing, granted: v.optional(count) }),
]);

export type Founding = v.InferOutput<typeof founding>;
export type Standing<Phase = string> = Extract<v.InferOutput<typeof standing>, { phase: Phase }>;
export type MembershipMessage<Type = string> = Extract<v.InferOutput<typeof message>, { type: Type }>;

export const membershipService: Service<MembershipMessage> = { name: 'membership', senders: 'nodes', schema: message };

/** Returns an error if the configuration differs from the one that the cluster was founded with. */
export function configMismatch(
  founded: Founding,
  members: readonly NodeId[],
  settings: Settings,
): SprintError | undefined {
  const was: Settings = { groups: 1, ...founded.settings, 'the set of log nodes': founded.members.join(', ') };
  const now: Settings = { groups: 1, ...settings, 'the set of log nodes': members.join(', ') };
  const key = Object.keys(now).find((each) => each in was && was[each] !== now[each]);
  if (key === undefined) return undefined;
  return new SprintError(
    'CONFIG',
    `This database was created with ${key} = ${was[key]}, but the configuration now has ${now[key]}. ` +
      `Change it back; to change it for good, ${key === 'shards' ? 'run "sprintdb reshard"' : 'take a backup and restore it into an empty database'}.`,
  );
}
