// What a client and a `SnapshotServer` say to each other. Every request can be repeated, and is answered at once.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';

const question = v.variant('type', [
  /** Starts to follow every shard. `following` means that the marker may now be committed. */
  v.object({ type: v.literal('follow') }),
  /** A piece of a shard's file, once its follower has reached the marker. */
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
