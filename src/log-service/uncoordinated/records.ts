// What a shard's pool holds: one record to an instance, stored as the length of its head, the head (the
// array written here, without the updates), and the updates. An instance with no value is closed, which
// is an abort vote for the transaction that it was named for, if any.

import { isBytes } from '../../runtime/realm.js';
import { restore, store } from '../stored-format.js';

/** Where another participant votes. */
export type ParticipantAddress = readonly [shard: number, incarnation: number, ticket: number];

/** At instance i, makes incarnation i + 1, which takes effect at i + window. */
export type ClaimRecord = readonly [type: 'claim', token: string, window: number];

/**
 * A link of an incarnation's chain, which counts only if all its earlier links do. A `lone` link ends a
 * single-shard vote, and `head` links come before it if that is large. `body` links hold a large `vote`.
 */
export type LinkRecord = readonly [
  type: 'lone' | 'head' | 'body',
  incarnation: number,
  sequence: number,
  link: number,
  updates: Uint8Array,
];

/** A commit vote among several shards. Its body, and every vote cast before it, start below `horizon`. */
export type VoteRecord = readonly [
  type: 'vote',
  incarnation: number,
  sequence: number,
  transaction: string,
  horizon: number,
  others: readonly ParticipantAddress[],
  updates: Uint8Array,
];

/** The vote that this instance was named for is in another. */
export type ForwardingRecord = readonly [
  type: 'moved',
  incarnation: number,
  sequence: number,
  transaction: string,
  to: number,
];

export type PoolRecord = ClaimRecord | LinkRecord | VoteRecord | ForwardingRecord;

/** The most that a record adds to its updates, transaction and seats, and that a seat takes. */
export const POOL_RECORD_OVERHEAD_BYTES = 64;
export const ADDRESS_BYTES = 22;

export const NO_UPDATES: Uint8Array = new Uint8Array(0);

const LENGTH_BYTES = 4;

export function poolName(shard: number): string {
  return `pool-${shard}`;
}

export function encodeRecord(record: PoolRecord): Uint8Array {
  const last = record.at(-1);
  const updates = isBytes(last) ? last : NO_UPDATES;
  const head = store(last === updates ? record.slice(0, -1) : record);
  const value = Buffer.allocUnsafe(LENGTH_BYTES + head.length + updates.length);
  value.writeUInt32LE(head.length);
  value.set(head, LENGTH_BYTES);
  value.set(updates, LENGTH_BYTES + head.length);
  return value;
}

/** How much of an encoded record comes before its updates. That is all that other participants need. */
export function headBytes(value: Uint8Array): number {
  return LENGTH_BYTES + Buffer.from(value.buffer, value.byteOffset, LENGTH_BYTES).readUInt32LE();
}

export function decodeRecord(value: Uint8Array): PoolRecord | undefined {
  if (value.length === 0) return undefined;
  const end = headBytes(value);
  const fields = restore<unknown[]>(value.subarray(LENGTH_BYTES, end), 'A record of the log');
  fields.push(value.subarray(end));
  return fields as unknown as PoolRecord;
}
