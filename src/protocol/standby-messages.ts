// The messages with which a client reads a snapshot from the read copies on a standby's node. The client opens a reader
// on each node, has a cut made, waits until the copies have reached it, reads, and closes the reader.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { bytes, count } from '../runtime/shapes.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { cutName } from './cut-messages.js';
import { statementText } from './inspection-messages.js';
import { operationSchema } from './operations.js';
import type { GroupOutput } from './shard-messages.js';

const read = v.object({
  type: v.literal('read'),
  cut: cutName,
  shard: count,
  /** How many shards the cut covers. */
  shards: count,
  /** The version of the catalog with which the operations were planned. */
  catalog: v.nullable(count),
  groups: v.array(v.array(operationSchema)),
  /** The application's statement, for `sprintdb_activity`. */
  source: v.optional(statementText),
});

/** All but `read` can be repeated. */
const question = v.variant('type', [
  /**
   * Once this is `done`, the copies of these shards will stop at the first marker that names the reader. It is refused
   * if one of them has been loading, or held for others, for longer than `patienceMs`.
   */
  v.object({ type: v.literal('open'), shards: v.array(count), timeoutMs: count, patienceMs: count }),
  /** This is `done` once they have all stopped at the cut. */
  v.object({ type: v.literal('reach'), cut: cutName }),
  read,
  /** Asks whether the answer to the `read` with the same request number is still to come. */
  v.object({ type: v.literal('probe') }),
  v.object({ type: v.literal('close') }),
]);

const request = v.object({ request: count, reader: cutName, question });

const answer = v.variant('type', [
  v.object({ type: v.picklist(['waiting', 'done']) }),
  /** An encoded `ReadOutcome`. */
  v.object({ type: v.literal('read'), outcome: bytes }),
  /** The reader has ended. Only after `lost` is another one likely to fare better. */
  v.object({ type: v.literal('ended'), reason: v.picklist(['lost', 'refused', 'overflowed', 'cancelled']) }),
]);

export type StandbyRead = v.InferOutput<typeof read>;
export type StandbyQuestion = v.InferOutput<typeof question>;
export type StandbyRequest = v.InferOutput<typeof request>;
export type StandbyAnswer = v.InferOutput<typeof answer>;
export type EndReason = Extract<StandbyAnswer, { type: 'ended' }>['reason'];

export type ReadOutcome =
  | { readonly type: 'outputs'; readonly outputs: readonly GroupOutput[] }
  /** At the cut, the database has shards that the cut does not cover. */
  | { readonly type: 'resharded'; readonly catalog: Catalog }
  /** Only a serving shard can run one of the operations, for example because it calls the application's function. */
  | { readonly type: 'needs-server' };

/** How much of the log a node keeps for its copies that are held at a cut. */
export const MAX_HELD_BYTES = 128 * 2 ** 20;

export const STANDBY_READS: Service<StandbyRequest> = { name: 'standby', senders: 'anyone', schema: request };

export const STANDBY_REPLIES: Service<{ request: number; answer: StandbyAnswer }> = {
  name: 'standby-reply',
  senders: 'nodes',
  schema: v.object({ request: count, answer }),
};
