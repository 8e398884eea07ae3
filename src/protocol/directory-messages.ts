// The messages with which a client asks the coordinator nodes where shards are, and asks the supervisor to move them.
// An answer is only a hint, and may be out of date: a shard itself refuses a request meant for another incarnation.

import * as v from 'valibot';
import { groupOf } from '../consensus/log-groups.js';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';

export const MAX_STANDBYS = 8;

/** `node` is null while no live node serves the shard. */
const shard = v.object({ id: count, node: v.nullable(v.string()), incarnation: count, standbys: v.array(v.string()) });

/** A reshard goes `from` one number of shards `to` another, by moving some of the 1,024 slots. */
export const reshardSchema = v.object({ from: count, to: count, movedSlots: count, totalSlots: count });

const status = v.object({
  termination: v.picklist(['coordinated', 'uncoordinated']),
  /** The setting `consensus.rounds`. Only a release that has no other mode than `classic` leaves it out. */
  rounds: v.optional(v.string()),
  /** Why the log has fallen back to classic rounds. It is absent while the log uses its own mode. */
  fallback: v.optional(v.string()),
  /** The setting `multicast`. It is absent if that is `none`. */
  multicast: v.optional(v.string()),
  leader: v.nullable(v.string()),
  nodes: v.array(v.object({ name: v.string(), up: v.boolean(), drained: v.optional(v.literal(true)) })),
  /** During a reshard, these are the shards from before and after it. */
  shards: v.array(shard),
  /** The shards that a reshard has emptied, if there are any. They only answer requests that come late or again. */
  retired: v.optional(v.array(shard)),
  /** The reshard that is under way. */
  reshard: v.optional(reshardSchema),
  /** How many standbys each shard should have. It is absent if none. */
  wantedStandbys: v.optional(count),
  /** The version of the procedures. It is absent until the first deploy. */
  procedures: v.optional(v.string()),
});

export type ClusterStatus = v.InferOutput<typeof status>;

const request = v.variant('type', [
  /** Any coordinator node answers. */
  v.object({ type: v.literal('status'), request: count }),
  /** The others go to the leader, and are sent again until it answers `done` or `refused`. */
  v.object({
    type: v.literal('move'),
    request: count,
    shard: count,
    node: v.string(),
    /** Where the standbys are to be. A move that says so is part of a rebalancing, and never ends a drain. */
    standbys: v.optional(v.pipe(v.array(v.string()), v.maxLength(MAX_STANDBYS))),
  }),
  v.object({ type: v.literal('drain'), request: count, node: v.string() }),
  v.object({ type: v.literal('undrain'), request: count, node: v.string() }),
]);

const reply = v.variant('type', [
  v.object({ type: v.literal('status'), request: count, status }),
  v.object({ type: v.literal('done'), request: count }),
  v.object({
    type: v.literal('refused'),
    request: count,
    code: v.picklist(['MISUSE', 'UNAVAILABLE']),
    message: v.string(),
  }),
]);

export type DirectoryRequest = v.InferOutput<typeof request>;
export type DirectoryReply = v.InferOutput<typeof reply>;

export const DIRECTORY: Service<DirectoryRequest> = { name: 'directory', senders: 'anyone', schema: request };
export const DIRECTORY_REPLIES: Service<DirectoryReply> = { name: 'directory-reply', senders: 'nodes', schema: reply };

export function isServed(status: ClusterStatus): boolean {
  return status.shards.every(({ node }) => node !== null);
}

/** Whether all shards of at least one of the log groups are served. */
export function isAnyGroupServed({ shards }: ClusterStatus, groups: number): boolean {
  const unserved = shards.filter(({ node }) => node === null).map(({ id }) => groupOf(id, groups));
  return new Set(unserved).size < groups;
}
