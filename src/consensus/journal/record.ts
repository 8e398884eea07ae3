// The format of a journal record: a checksum, the length of the head and the length of the value (32 bits each, little
// endian), then the head as a MessagePack array, then the value unchanged. The checksum is seeded with the record's
// position, so a record is invalid anywhere else, such as inside another record's value or after a misdirected write.

import { crc32 } from 'node:zlib';
import { decode, encode } from '../../runtime/codec.js';

const FRAME_BYTES = 12;

export const FORMAT_NAME = 'sprintdb-journal';
/** Version 2 adds the votes of planned rounds, which an earlier release would skip or misread. */
export const FORMAT_VERSION = 2;
/** The size of the record that opens a segment. */
export const HEADER_BYTES = FRAME_BYTES + encode([FORMAT_NAME, FORMAT_VERSION]).length;

/** The structured part of a record. Its first element names the kind of record. */
export type Head = readonly [kind: string, ...fields: unknown[]];

/** The records that the journal writes for itself. */
export type OwnHead =
  /** Opens each segment. It also precedes the first record that is appended to a segment of an earlier version. */
  | readonly [kind: typeof FORMAT_NAME, version: number]
  /** A sync record: everything before this position had been synced when the record was written. */
  | readonly [kind: 'synced', segment: number, offset: number]
  /** Earlier segments are no longer needed. */
  | readonly [kind: 'start', segment: number]
  /** The journal goes on in the next segment. */
  | readonly [kind: 'end'];

export interface JournalPosition {
  readonly segment: number;
  readonly offset: number;
}

export interface Location extends JournalPosition {
  readonly length: number;
}

export interface StoredRecord {
  readonly length: number;
  readonly head: Uint8Array;
  readonly value: Uint8Array;
}

export function segmentName(segment: number): string {
  return `journal-${String(segment).padStart(10, '0')}`;
}

export function segmentOf(name: string): number | undefined {
  return /^journal-\d{10}$/.test(name) ? Number(name.slice(-10)) : undefined;
}

export function isBefore(a: JournalPosition, b: JournalPosition): boolean {
  return a.segment < b.segment || (a.segment === b.segment && a.offset < b.offset);
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

function seedOf({ segment, offset }: JournalPosition): number {
  return (Math.imul(segment, 0x9e3779b1) + offset) >>> 0;
}

/** Encodes the part of a record that comes before its value. */
export function frameRecord(position: JournalPosition, head: Head, value: Uint8Array): Uint8Array {
  const packed = encode(head);
  const frame = Buffer.allocUnsafe(FRAME_BYTES + packed.length);
  frame.writeUInt32LE(packed.length, 4);
  frame.writeUInt32LE(value.length, 8);
  frame.set(packed, FRAME_BYTES);
  const checksum = crc32(frame.subarray(4), seedOf(position));
  // Given an empty array, zlib may forget the running checksum.
  frame.writeUInt32LE(value.length === 0 ? checksum : crc32(value, checksum), 0);
  return frame;
}

/** Returns the record that begins at `bytes[start]`, if it is complete and was written for that position. */
export function parseRecord(bytes: Buffer, start: number, position: JournalPosition): StoredRecord | undefined {
  if (start < 0 || start + FRAME_BYTES > bytes.length) return undefined;
  const valueStart = start + FRAME_BYTES + bytes.readUInt32LE(start + 4);
  const end = valueStart + bytes.readUInt32LE(start + 8);
  if (end > bytes.length || valueStart === start + FRAME_BYTES) return undefined;
  if (crc32(bytes.subarray(start + 4, end), seedOf(position)) !== bytes.readUInt32LE(start)) return undefined;
  return {
    length: end - start,
    head: bytes.subarray(start + FRAME_BYTES, valueStart),
    value: bytes.subarray(valueStart, end),
  };
}

/**
 * Yields the positions that a segment's sync records report as synced. It searches the bytes instead of following the
 * chain of records, so that it also finds those beyond a break.
 */
export function* findSyncRecords(bytes: Buffer, segment: number, from: number): Generator<JournalPosition> {
  const pattern = Buffer.from(encode(['synced', 0, 0]).subarray(0, -2));
  for (let at = bytes.indexOf(pattern, from); at >= 0; at = bytes.indexOf(pattern, at + 1)) {
    const record = parseRecord(bytes, at - FRAME_BYTES, { segment, offset: at - FRAME_BYTES });
    if (!record) continue;
    const [, syncedSegment, offset] = decode(record.head) as Extract<OwnHead, { 0: 'synced' }>;
    yield { segment: syncedSegment, offset };
  }
}
