// What a group's multicast log holds. An instance is a list of records, in the log service's versioned format.

import * as v from 'valibot';
import type { Packet } from '../consensus/channels/channels.js';
import { count } from '../runtime/shapes.js';
import { type Envelope, envelopeSchema } from './envelope.js';

/** What one group tells another through their channel. Each protocol gives the fields their meaning. */
export interface Entry {
  readonly timestamp: number;
  readonly envelope?: Envelope | undefined;
}

export const entrySchema: v.GenericSchema<Entry> = v.object({ timestamp: count, envelope: v.optional(envelopeSchema) });

/** A client's message. The client has stopped sending this group its messages below `floor`. */
export interface Submission {
  readonly type: 'submit';
  readonly envelope: Envelope;
  readonly floor: number;
}

/** A timestamp that the leader of the group `from` expects its log to give. */
export interface Guess {
  readonly type: 'guess';
  readonly from: number;
  readonly timestamp: number;
}

/** An incarnation has received its deliveries up to and including the position `through`. */
export interface Receipt {
  readonly shard: number;
  readonly incarnation: number;
  readonly through: number;
}

export type MulticastRecord =
  | Submission
  | Guess
  | { readonly type: 'packet'; readonly packet: Packet<Entry> }
  | { readonly type: 'receipt'; readonly receipt: Receipt }
  | { readonly type: 'tick'; readonly wallMs: number };
