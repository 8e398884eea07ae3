// The messages of planned rounds that do not involve an acceptor's disk.

import * as v from 'valibot';
import type { Service } from '../../../runtime/network.js';
import { bytes, count } from '../../../runtime/shapes.js';
import { message } from '../../message.js';
import { roundSchema as round } from '../../paxos/round.js';
import { type Plan, planSchema } from './plan.js';

/** `id` lets a relay recognize a record that reaches it both from the submitter and from another relay. */
const submission = v.object({ id: count, key: v.optional(count), value: bytes });

/** In the first step of a lane, the empty value is a skip. */
const relayed = v.object({ instance: count, lane: count, position: count, id: count, value: bytes });

const toMember = v.variant('type', [
  /** The sender's plan is that of `round`. Whoever has a later one answers with it. */
  message('submit', { round, records: v.array(submission) }),
  /** Asks for later plans, for a while. */
  message('watch', { round }),
  /** A coordinator's heartbeat. `next` is the first instance that it has not delivered. */
  message('present', { round, token: v.string(), votes: v.boolean(), next: count }),
  message('plan', { plan: planSchema }),
  message('relay', { round, cells: v.array(relayed) }),
  /** The sender has recovered this instance. */
  message('decided', { instance: count, value: bytes }),
]);

export type Submission = v.InferOutput<typeof submission>;
export type Relayed = v.InferOutput<typeof relayed>;
export type ToMember<Type = string> = Extract<v.InferOutput<typeof toMember>, { type: Type }>;

export const memberService: Service<ToMember> = { name: 'rounds', senders: 'nodes', schema: toMember };
export const submitterService: Service<Plan> = { name: 'rounds-plan', senders: 'nodes', schema: planSchema };
