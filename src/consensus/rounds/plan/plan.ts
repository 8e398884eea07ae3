// A plan says how the instances of a leader's round are decided without the leader. It is made after phase 1 has shown
// that no instance from `from` on holds anything that a lower round can decide. Nobody stores a plan: each vote records
// what the pick rule needs to know of it.

import * as v from 'valibot';
import type { NodeId } from '../../../runtime/network.js';
import { count } from '../../../runtime/shapes.js';
import { roundSchema } from '../../paxos/round.js';
import { ROUNDS_MODES, type RoundsMode } from '../mode-names.js';

export const planSchema = v.object({
  round: roundSchema,
  from: count,
  mode: v.picklist(ROUNDS_MODES),
  /** Why `mode` is `classic` although the setting is another. */
  fallback: v.optional(v.string()),
  /**
   * The coordinators that the plan may give work, the leader first. A relay must never send two values for one cell,
   * and it writes nothing. So it is named by a token that changes when it restarts, and then waits for the next plan.
   */
  members: v.array(v.object({ node: v.string(), token: v.string() })),
  lanes: v.array(v.object({ site: v.string(), relays: v.array(v.string()) })),
  /** The generation of each acceptor that may vote, in the order of their names. */
  generations: v.array(count),
});

export type Plan = v.InferOutput<typeof planSchema>;

/** The settings that all nodes of a cluster share. */
export interface RoundsOptions {
  readonly log: string;
  readonly mode: RoundsMode;
  /** They include every acceptor. */
  readonly coordinators: readonly NodeId[];
  readonly sites?: Readonly<Record<NodeId, string>> | undefined;
}

export function siteOf({ sites = {} }: RoundsOptions, node: NodeId): string {
  return (Object.hasOwn(sites, node) && sites[node]) || '';
}
