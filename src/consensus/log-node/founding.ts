// What is fixed when a cluster is founded, and the messages by which log nodes find out where they stand.

import * as v from 'valibot';
import type { NodeId, Service } from '../../runtime/network.js';
import { count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';

/** Settings that existing data depends on, by the names that the configuration gives them. */
export type Settings = Readonly<Record<string, string | number>>;

const founding = v.object({
  cluster: v.string(),
  members: v.array(v.string()),
  /** For each member, the token that its empty disk was given. Whoever still has it has lost nothing. */
  births: v.array(v.string()),
  settings: v.record(v.string(), v.union([v.string(), v.number()])),
});

const standing = v.variant('phase', [
  /** `damaged`: it once held something, so it must not help to found a cluster. */
  v.object({ phase: v.literal('blank'), birth: v.string(), damaged: v.boolean() }),
  v.object({ phase: v.literal('joining'), founding }),
  v.object({ phase: v.literal('member'), founding, generations: v.array(count) }),
]);

const message = v.variant('type', [
  /** With `claim`, the sender asks that this generation of itself be recorded. */
  v.object({ type: v.literal('hello'), nonce: v.string(), standing, claim: v.optional(count) }),
  v.object({ type: v.literal('answer'), nonce: v.string(), standing, granted: v.optional(count) }),
]);

export type Founding = v.InferOutput<typeof founding>;
export type Standing<Phase = string> = Extract<v.InferOutput<typeof standing>, { phase: Phase }>;
export type MembershipMessage<Type = string> = Extract<v.InferOutput<typeof message>, { type: Type }>;

export const membershipService: Service<MembershipMessage> = { name: 'membership', senders: 'nodes', schema: message };

/** The error for a configuration that does not fit the cluster as it was founded. */
export function configMismatch(
  founded: Founding,
  members: readonly NodeId[],
  settings: Settings,
): SprintError | undefined {
  const was: Settings = { ...founded.settings, 'the set of log nodes': founded.members.join(', ') };
  const now: Settings = { ...settings, 'the set of log nodes': members.join(', ') };
  const key = Object.keys(now).find((each) => each in was && was[each] !== now[each]);
  if (key === undefined) return undefined;
  return new SprintError(
    'CONFIG',
    `This database was created with ${key} = ${was[key]}, but the configuration now has ${now[key]}. ` +
      'Change it back; to change it for good, take a backup and restore it into an empty database.',
  );
}
