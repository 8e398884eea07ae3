// The messages between shards and coordinators. A coordinator answers a shard with its whole state, never with single
// events, so any later answer makes up for a lost one.

import * as v from 'valibot';
import { channelService } from '../../consensus/channels/courier.js';
import type { Service } from '../../runtime/network.js';
import { count } from '../../runtime/shapes.js';
import { outcomesSchema, snapshotSchema } from './ledger.js';
import { claimSchema, entrySchema, recordSchema, voteBatchSchema } from './records.js';

/** An incarnation has at most this many vote batches that are sent and not yet recorded. */
export const MAX_BATCHES_IN_FLIGHT = 1024;

/** Asks for a read barrier on behalf of the incarnation's first `fences` fences. */
const fence = v.object({ type: v.literal('fence'), shard: count, incarnation: count, fences: count });

/** An incarnation that has waited too long sends this to every coordinator. The one that leads answers. */
const probe = v.object({
  type: v.literal('probe'),
  shard: count,
  incarnation: count,
  fences: count,
  /** How many batches the incarnation has sent. `resends` says how often it has sent some again to this coordinator. */
  sent: count,
  resends: count,
});

const query = v.variant('type', [
  v.object({ type: v.literal('read'), shards: v.array(count), from: count, below: v.optional(count) }),
  v.object({ type: v.literal('measure') }),
  v.object({ type: v.literal('truncate'), snapshot: snapshotSchema }),
]);

const toCoordinator = v.variant('type', [
  voteBatchSchema,
  fence,
  probe,
  /** Asks the leader to tell the acceptors now what has been decided. */
  v.object({ type: v.literal('publish'), shard: count, incarnation: count }),
  claimSchema,
  v.object({ type: v.literal('query'), id: count, query }),
  /** The leader's ledger, which saves its successor from reading most of the log. */
  v.object({ type: v.literal('ledger'), snapshot: snapshotSchema }),
]);

/** The shard's state in the ledger, and how many fences of that incarnation are confirmed. */
const status = v.object({
  type: v.literal('status'),
  shard: count,
  incarnation: count,
  recorded: count,
  heard: count,
  outcomes: outcomesSchema,
  /** Commits that follow `outcomes`, in an order that is not final yet. The shard must not count them as heard. */
  foreseen: v.optional(outcomesSchema),
  fences: count,
});

/**
 * Names the shard's current incarnation. It answers a claim, successful or not, and any message from a replaced
 * incarnation. `maxRunBytes` is the largest vote batch that the leader accepts.
 */
const holder = v.object({
  type: v.literal('holder'),
  shard: count,
  incarnation: count,
  token: v.string(),
  maxRunBytes: v.pipe(count, v.minValue(256)),
});

/** Answers a probe if the leader lacks a batch: the shard should send those from sequence number `from` on again. */
const resend = v.object({ type: v.literal('resend'), shard: count, incarnation: count, from: count, resends: count });

const answer = v.variant('type', [
  /** The records of some instances. Only the batches of the shards that were asked for have their payloads. */
  v.object({
    type: v.literal('records'),
    records: v.array(recordSchema),
    instances: count,
    caughtUp: v.boolean(),
  }),
  v.object({ type: v.literal('measured'), bytes: count }),
  /** For a read, `snapshot` is the ledger at the first instance that the log still has. */
  v.object({ type: v.literal('truncated'), snapshot: v.optional(snapshotSchema) }),
]);

const toShard = v.variant('type', [
  status,
  holder,
  resend,
  v.object({ type: v.literal('trouble'), shard: count, reason: v.string() }),
  v.object({ type: v.literal('answer'), id: count, answer }),
]);

export type ToCoordinator = v.InferOutput<typeof toCoordinator>;
export type ToLeader = Exclude<ToCoordinator, { type: 'query' | 'ledger' }>;
export type ProgressProbe = v.InferOutput<typeof probe>;
export type LogQuery = v.InferOutput<typeof query>;
export type ToShard = v.InferOutput<typeof toShard>;
export type ToIncarnation = Exclude<ToShard, { type: 'answer' }>;
export type Status = v.InferOutput<typeof status>;
export type HolderReply = v.InferOutput<typeof holder>;
export type Resend = v.InferOutput<typeof resend>;
export type QueryAnswer = v.InferOutput<typeof answer>;

export const coordinatorService: Service<ToCoordinator> = {
  name: 'coordinator',
  senders: 'nodes',
  schema: toCoordinator,
};

export const shardLogService: Service<ToShard> = { name: 'shard-log', senders: 'nodes', schema: toShard };

/** Between the leaders of log groups. */
export const ledgerChannelService = channelService('ledger-channel', entrySchema);
