// A marker is the update that a shard logs at a cut. It changes nothing. It is an array of five that begins with null,
// while a transaction's update is an array of six that begins with a string.

import { decode, encode } from '../runtime/codec.js';

export interface Marker {
  readonly cut: string;
  /** How many shards the database has ever had, or is about to. A cut of fewer may leave out part of a reshard. */
  readonly shards: number;
  /** The readers for which the cut was made. */
  readonly readers: readonly string[];
  /** The shard's wall clock. */
  readonly timeMs: number;
}

type Stored = [null, cut: string, shards: number, readers: readonly string[], timeMs: number];

const [ARRAY_OF_FIVE, NULL] = [0x95, 0xc0];

export function encodeMarker({ cut, shards, readers, timeMs }: Marker): Uint8Array {
  return encode([null, cut, shards, readers, timeMs] satisfies Stored);
}

export function isMarker(update: Uint8Array): boolean {
  return update[0] === ARRAY_OF_FIVE && update[1] === NULL;
}

export function markerIn(update: Uint8Array): Marker | undefined {
  if (!isMarker(update)) return undefined;
  const [, cut, shards, readers, timeMs] = decode(update) as Stored;
  return { cut, shards, readers, timeMs };
}
