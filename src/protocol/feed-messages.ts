// The messages between a continuous backup and a `FeedServer`, which hands it every shard's committed updates from one
// cut to the next. Every request can be repeated, and is answered at once. Places in the log are named only by cuts, so
// that a node never has to trust a position that a client sends.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';
import { cutName, shardCount } from './cut-messages.js';

const question = v.variant('type', [
  /**
   * Starts the feed at the latest checkpoints of the shards below this number. Any other shard starts at the beginning of
   * its log. Once the answer is `open`, every later cut lies ahead of the feed.
   */
  v.object({ type: v.literal('open'), shards: shardCount }),
  /**
   * Asks for a page of the updates up to `cut`, which covers `shards`. Pages are numbered from 1 through all cuts. The
   * updates between the checkpoints and the cut `after` are left out.
   */
  v.object({ type: v.literal('read'), page: count, after: cutName, cut: cutName, shards: shardCount }),
  v.object({ type: v.literal('discard') }),
]);

const request = v.object({ request: count, feed: cutName, question });

/** An encoded list of a shard's updates, or a part of one if it `continues` in the shard's next piece. */
const piece = v.object({ shard: count, bytes, continues: v.boolean() });

/** The latest clock and the highest number of shards among a cut's markers. */
const end = v.object({ timeMs: v.number(), shards: count });

const answer = v.variant('type', [
  /** `overtaken` means that the log no longer holds all the updates since `after`, or never did. */
  v.object({ type: v.picklist(['waiting', 'open', 'discarded', 'overtaken']) }),
  /** The last page before the cut has an `end`. */
  v.object({ type: v.literal('page'), pieces: v.array(piece), end: v.optional(end) }),
  v.object({ type: v.literal('failed'), code: v.picklist(['CONFLICT', 'LIMIT']), message: v.string() }),
]);

export type FeedQuestion = v.InferOutput<typeof question>;
export type FeedRequest = v.InferOutput<typeof request>;
export type FeedAnswer = v.InferOutput<typeof answer>;
export type FeedPiece = v.InferOutput<typeof piece>;
export type FeedEnd = v.InferOutput<typeof end>;

export const FEEDS: Service<FeedRequest> = { name: 'feed', senders: 'anyone', schema: request };

export const FEED_REPLIES: Service<{ request: number; answer: FeedAnswer }> = {
  name: 'feed-reply',
  senders: 'nodes',
  schema: v.object({ request: count, answer }),
};

/** A backup numbers its attempts at a cut. It reports each before it asks for the cut, and again once that is `stored`. */
const report = v.object({ attempt: count, stored: count });

export type BackupReport = v.InferOutput<typeof report>;

export const BACKUP_REPORTS: Service<BackupReport> = { name: 'backup-report', senders: 'anyone', schema: report };
