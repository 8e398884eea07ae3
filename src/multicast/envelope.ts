// A message as the groups pass it around: with the name and the time that its sender gave it. The keys of the schemas
// are part of the stored format.

import * as v from 'valibot';
import { groupOf } from '../consensus/log-groups.js';
import { MAX_SHARDS } from '../log-service/limits.js';
import { count } from '../runtime/shapes.js';
import type { Ordered } from './multicast.js';

export const MAX_ENVELOPE_BYTES = 32 * 1024;
/** An upper bound on what a record or a channel's entry adds to its envelope, and on a record that has none. */
export const RECORD_BYTES = 96;

export interface Envelope {
  /** A random token, which with `sequence` names the message. */
  readonly sender: string;
  readonly sequence: number;
  /** The sender's wall clock. A wrong one can lose a message, but never repeat or reorder it. */
  readonly sentMs: number;
  readonly message: Ordered;
}

export const shardSchema = v.pipe(count, v.maxValue(MAX_SHARDS - 1));

// The objects are strict, since a field that `sizeOf` does not count could make a record too large to propose.
export const orderedSchema: v.GenericSchema<Ordered> = v.strictObject({
  id: v.string(),
  parts: v.pipe(
    v.array(
      v.strictObject({ shard: shardSchema, incarnation: count, keys: v.array(v.union([v.number(), v.string()])) }),
    ),
    v.check((parts) => parts.length > 0 && new Set(parts.map(({ shard }) => shard)).size === parts.length),
  ),
});

export const envelopeSchema: v.GenericSchema<Envelope> = v.strictObject({
  sender: v.pipe(v.string(), v.regex(/^\w{1,64}$/)),
  sequence: count,
  sentMs: count,
  message: orderedSchema,
});

export function nameOf({ sender, sequence }: Envelope): string {
  return `${sender}.${sequence}`;
}

/** The order that breaks ties between timestamps. It is the same in every group. */
export function compareNames(first: Envelope, second: Envelope): number {
  if (first.sender === second.sender) return first.sequence - second.sequence;
  return first.sender < second.sender ? -1 : 1;
}

/** The groups that a message addresses, in ascending order. */
export function destinationsOf({ parts }: Ordered, groups: number): number[] {
  return [...new Set(parts.map(({ shard }) => groupOf(shard, groups)))].sort((first, second) => first - second);
}

/** An upper bound on the stored size of the message's envelope. */
export function sizeOf({ id, parts }: Ordered): number {
  let sizeBytes = 144 + 3 * id.length;
  for (const { keys } of parts) {
    sizeBytes += 48;
    for (const key of keys) sizeBytes += typeof key === 'string' ? 5 + 3 * key.length : 9;
  }
  return sizeBytes;
}

/** Whether the message is small enough to be multicast in a log whose instances hold `maxValueBytes`. */
export function fits(message: Ordered, maxValueBytes: number): boolean {
  return sizeOf(message) <= Math.min(MAX_ENVELOPE_BYTES, maxValueBytes - 2 * RECORD_BYTES);
}
