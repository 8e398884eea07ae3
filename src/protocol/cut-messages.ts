// The messages that make a cut: a point in every shard's sequence of votes, such that the commits before those points
// are one state of the whole database. A reader asks a `CutMaker` for it, and that asks the serving shards.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';
import { commitRequest } from './shard-messages.js';

/** The name of a cut or of a reader. A reader is one snapshot's claim on one cut, and its name is never used again. */
export const cutName = v.pipe(v.string(), v.maxLength(100));

export const shardCount = v.pipe(count, v.minValue(1), v.maxValue(1024));

/** Asks for a cut of shards 0 to `shards` - 1, made after this request has arrived. */
const cutRequest = v.object({ request: count, reader: cutName, shards: shardCount });

/** `cut` is null if none could be made. Otherwise the log holds its marker for every one of those shards. */
const cutReply = v.object({ request: count, cut: v.nullable(cutName) });

const step = v.variant('type', [
  /** Asks whether the shard would answer now, so that no shard is paused while another is busy. */
  v.object({ type: v.literal('probe'), cut: cutName }),
  /** The shard casts no vote until it is told to mark or resume, or until `limitMs` has passed. */
  v.object({ type: v.literal('pause'), cut: cutName, limitMs: count }),
  /** If it has been in that `pause` ever since, the shard votes on `begun`, logs the marker, and resumes. */
  v.object({
    type: v.literal('mark'),
    cut: cutName,
    pause: v.string(),
    begun: v.array(commitRequest),
    readers: v.array(cutName),
  }),
  v.object({ type: v.literal('resume'), cut: cutName }),
]);

const stepReply = v.variant('type', [
  v.object({ type: v.picklist(['ready', 'marked', 'refused']), cut: cutName, shard: count }),
  /** `begun` lists the multi-shard transactions on which the shard has voted, and whose outcome it has not heard. */
  v.object({ type: v.literal('paused'), cut: cutName, shard: count, pause: v.string(), begun: v.array(commitRequest) }),
]);

export type CutRequest = v.InferOutput<typeof cutRequest>;
export type CutStep = v.InferOutput<typeof step>;
export type CutStepReply = v.InferOutput<typeof stepReply>;

export const CUTS: Service<CutRequest> = { name: 'cut', senders: 'anyone', schema: cutRequest };

export const CUT_REPLIES: Service<v.InferOutput<typeof cutReply>> = {
  name: 'cut-reply',
  senders: 'nodes',
  schema: cutReply,
};

export function cutStepService(shard: number): Service<CutStep> {
  return { name: `cut-step-${shard}`, senders: 'nodes', schema: step };
}

export const CUT_STEP_REPLIES: Service<CutStepReply> = { name: 'cut-step-reply', senders: 'nodes', schema: stepReply };
