// The messages between a client and a `SnapshotServer`, which writes every shard to a file as of one cut. Every
// request can be repeated, and is answered at once.

import * as v from 'valibot';
import { hasAllChecksums, type Manifest, manifestEntries, transferServices } from '../runtime/file-transfer.js';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';
import { cutName, shardCount } from './cut-messages.js';

const question = v.variant('type', [
  /**
   * Starts a follower for every shard. The answer `following` means that the client may now ask for the reader's cut.
   * If that fails, the client asks again with another reader.
   */
  v.object({ type: v.literal('follow'), reader: cutName, shards: shardCount }),
  /** Asks for the manifest of a shard's file, which exists once all followers have reached the cut. */
  v.object({ type: v.literal('describe'), shard: count, cut: cutName }),
  v.object({ type: v.literal('discard') }),
]);

const request = v.object({ request: count, snapshot: cutName, question });

const manifest: v.GenericSchema<Manifest> = v.pipe(
  v.object(manifestEntries),
  v.check((each) => hasAllChecksums(each)),
);

const answer = v.variant('type', [
  v.object({ type: v.picklist(['waiting', 'following', 'discarded']) }),
  v.object({ type: v.literal('file'), manifest }),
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

/** The client downloads each file through these, by the content id in its manifest. */
export const SNAPSHOT_TRANSFERS = transferServices('snapshot', 'anyone');
