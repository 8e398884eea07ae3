// The sideline is the way to a data node whose main thread is running a long statement. Its heartbeat thread keeps
// connections to the coordinator nodes, and passes these messages between them and the main thread.

import * as v from 'valibot';
import { inquiryShape, replyShape } from '../../protocol/inspection-messages.js';
import type { NodeId, Service } from '../../runtime/network.js';

const inward = v.variant('type', [
  v.object({ type: v.literal('inquiry'), client: v.string(), inquiry: inquiryShape }),
  /** The answer to `check` if the client's connection has closed. There is no other. */
  v.object({ type: v.literal('gone'), client: v.string(), coordinator: v.string() }),
]);

const outward = v.variant('type', [
  v.object({ type: v.literal('reply'), client: v.string(), reply: replyShape }),
  v.object({ type: v.literal('check'), client: v.string() }),
]);

export type Inward = v.InferOutput<typeof inward>;
export type Outward = v.InferOutput<typeof outward>;

export const TO_SIDELINE: Service<Inward> = { name: 'to-sideline', senders: 'nodes', schema: inward };
export const FROM_SIDELINE: Service<Outward> = { name: 'from-sideline', senders: 'nodes', schema: outward };

/** The name under which a node's heartbeat thread connects. */
export function sidelineOf(node: NodeId): NodeId {
  return `${node}/sideline`;
}
