// The records of a shard's pool, one for each instance. A record is stored as the length of its head, the head (one of
// the arrays below, without its updates), and the updates. An instance that decides the empty value is closed. If it
// was reserved for a transaction, that is an abort vote.

import { isBytes } from '../../runtime/realm.js';
import { restore, store } from '../stored-format.js';

/** Where another participant votes: `reserved` is the instance that it reserved in its pool. */
export type ParticipantAddress = readonly [shard: number, incarnation: number, reserved: number];

/** A claim that is decided in instance i begins incarnation i + 1, which takes effect at instance i + window. */
export type ClaimRecord = readonly [type: 'claim', token: string, window: number];

/**
 * A link of an incarnation's chain, which counts only if all earlier links do. A `lone` link holds a single-shard vote
 * or its last part, and `head` links hold its earlier parts. `body` links hold the updates of a large multi-shard vote.
 */
export type LinkRecord = readonly [
  type: 'lone' | 'head' | 'body',
  incarnation: number,
  sequence: number,
  link: number,
  updates: Uint8Array,
];

/** A multi-shard commit vote. Its body links, and every vote cast before it, start below the instance `horizon`. */
export type VoteRecord = readonly [
  type: 'vote',
  incarnation: number,
  sequence: number,
  transaction: string,
  horizon: number,
  others: readonly ParticipantAddress[],
  updates: Uint8Array,
];

/** Says that the vote for which this instance was reserved is in instance `to` instead. */
export type ForwardingRecord = readonly [
  type: 'moved',
  incarnation: number,
  sequence: number,
  transaction: string,
  to: number,
];

export type PoolRecord = ClaimRecord | LinkRecord | VoteRecord | ForwardingRecord;

/** The most that a record adds to its updates, transaction name and addresses, and the most that one address takes. */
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

/** The size of the part of an encoded record that precedes its updates. Other participants need only that part. */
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
