// The messages between a client and a `SnapshotServer`, which makes a consistent copy of all shards. The marker is a
// unique text that the client commits on every shard, and at which the copies end. Every request can be repeated, and
// is answered at once.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';

const question = v.variant('type', [
  /** Starts a follower for every shard. The answer `following` means that the client may now commit the marker. */
  v.object({ type: v.literal('follow') }),
  /** Asks for a piece of a shard's file. The answer is `waiting` until that shard's follower has reached the marker. */
  v.object({ type: v.literal('read'), shard: count, offset: count }),
  v.object({ type: v.literal('discard') }),
]);

const request = v.object({ request: count, marker: v.pipe(v.string(), v.maxLength(100)), question });

const answer = v.variant('type', [
  v.object({ type: v.picklist(['waiting', 'following', 'discarded']) }),
  v.object({ type: v.literal('piece'), bytes, last: v.boolean() }),
  /** After a `CONFLICT`, another snapshot may well succeed. */
  v.object({ type: v.literal('failed'), code: v.picklist(['CONFLICT', 'UNAVAILABLE', 'LIMIT']), message: v.string() }),
]);

export type SnapshotQuestion = v.InferOutput<typeof question>;
export type SnapshotRequest = v.InferOutput<typeof request>;
export type SnapshotAnswer = v.InferOutput<typeof answer>;

export const SNAPSHOTS: Service<SnapshotRequest> = { name: 'snapshot', senders: 'anyone', schema: request };

export const SNAPSHOT_REPLIES: Service<{ request: number; answer: SnapshotAnswer }> = {
  name: 'snapshot-reply',
  senders: 'nodes',
  schema: v.object({ request: count, answer }),
};
