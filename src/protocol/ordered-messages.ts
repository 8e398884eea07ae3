// What a client tells the shards about its ordered calls, besides their requests and their multicast messages. Each of
// these may be lost. A call is named by its transaction's name, which is also the id of its multicast message.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';
import type { Failure } from './shard-messages.js';

/** How often a client says that its ordered calls are still under way. */
export const ALIVE_MS = 200;

const name = v.pipe(v.string(), v.maxLength(120));

const fallback = v.picklist([
  'no_key',
  'too_large',
  'beyond_its_key',
  'unreachable',
  'undelivered',
  'outranked',
  'aborted',
]);

const notice = v.variant('type', [
  /** A shard cannot otherwise tell a call that waits on another shard from one whose client has gone. */
  v.object({ type: v.literal('alive'), calls: v.array(name) }),
  /** The call has ended, and may have sent this shard no request. */
  v.object({ type: v.literal('withdraw'), call: name }),
  /** This and the next are only for the metrics, since a client has none of its own. */
  v.object({ type: v.literal('aborted') }),
  v.object({ type: v.literal('fell-back'), reason: fallback }),
]);

export type OrderedNotice = v.InferOutput<typeof notice>;
/** Why a `callAll` runs as an ordinary interactive transaction. */
export type Fallback = v.InferOutput<typeof fallback>;

export const UNDELIVERED: Failure = {
  code: 'CONFLICT',
  message: 'The multicast did not order the calls in time, and they were rolled back. Run them again.',
};

export const OUTRANKED: Failure = {
  code: 'CONFLICT',
  message: 'Other transactions kept the ordered calls from their locks, and they were rolled back. Run them again.',
};

export function orderedService(shard: number): Service<OrderedNotice> {
  return { name: `ordered-${shard}`, senders: 'anyone', schema: notice };
}

/** A shard's reply to `alive`. */
export const ORDERED_REPLIES: Service<{ shard: number }> = {
  name: 'ordered-reply',
  senders: 'nodes',
  schema: v.object({ shard: count }),
};
