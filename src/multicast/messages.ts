// The messages of multicast: from clients, data nodes and other groups to a group's coordinators, and their answers.

import * as v from 'valibot';
import { channelService } from '../consensus/channels/courier.js';
import type { NodeId, Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';
import { envelopeSchema, orderedSchema, shardSchema } from './envelope.js';
import type { MulticastProtocol, Ordered } from './multicast.js';
import { entrySchema, type Guess, type Receipt, type Submission } from './records.js';

/** What every party to multicast knows of the cluster. */
export interface MulticastOptions {
  readonly protocol: MulticastProtocol;
  readonly groups: readonly { readonly coordinators: readonly NodeId[] }[];
}

export const submissionService: Service<Submission> = {
  name: 'multicast-submission',
  senders: 'anyone',
  schema: v.strictObject({ type: v.literal('submit'), envelope: envelopeSchema, floor: count }),
};

/** The sender may stop sending these messages. The group refuses any that was sent at `forgottenMs` or before. */
export interface Logged {
  readonly group: number;
  readonly sender: string;
  readonly sequences: readonly number[];
  readonly forgottenMs: number;
}

export const senderService: Service<Logged> = {
  name: 'multicast-sender',
  senders: 'nodes',
  schema: v.object({ group: count, sender: v.string(), sequences: v.array(count), forgottenMs: count }),
};

/** Says where incarnations run and what they have received. A poll is one that a timer sent. */
export interface Listening {
  readonly type: 'listen';
  readonly receipts: readonly Receipt[];
  readonly isPoll: boolean;
}

/** The group `from` holds too many messages, so no new one should be addressed to it for a moment. */
interface Full {
  readonly type: 'full';
  readonly from: number;
}

export type ToHost = Listening | Guess | Full;

export const hostService: Service<ToHost> = {
  name: 'multicast-host',
  senders: 'nodes',
  schema: v.variant('type', [
    v.object({
      type: v.literal('listen'),
      receipts: v.array(v.object({ shard: shardSchema, incarnation: count, through: count })),
      isPoll: v.boolean(),
    }),
    v.object({ type: v.literal('guess'), from: count, timestamp: count }),
    v.object({ type: v.literal('full'), from: count }),
  ]),
};

/** A message and its place in the order of its group. The first has position 1. */
export interface Delivery {
  readonly position: number;
  readonly message: Ordered;
}

/** The next deliveries for an incarnation that has received all of its own through the position `after`. */
export interface DeliveryPage {
  readonly shard: number;
  readonly incarnation: number;
  readonly after: number;
  readonly deliveries: readonly Delivery[];
}

export const receiverService: Service<DeliveryPage> = {
  name: 'multicast-receiver',
  senders: 'nodes',
  schema: v.object({
    shard: count,
    incarnation: count,
    after: count,
    deliveries: v.array(v.object({ position: count, message: orderedSchema })),
  }),
};

export const entryService = channelService('multicast-channel', entrySchema);
