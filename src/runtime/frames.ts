// Encodes and decodes frames. A frame holds the messages that a process sent to one peer in one turn of the event loop,
// as a MessagePack array in which service names and messages alternate.

import { decode, encode } from './codec.js';
import type { Service } from './network.js';
import { checkFor } from './schema-check.js';

export const MAX_FRAME_BYTES = 257 * 2 ** 20;

/**
 * Encodes the items as one frame, or as several if one would be too large. A message that cannot be encoded, or is too
 * large by itself, is dropped, and the others are still sent.
 */
export function encodeFrames(items: readonly unknown[], onDropped: (service: unknown) => void): Uint8Array[] {
  const frame = encodeIfPossible(items);
  if (frame && frame.length <= MAX_FRAME_BYTES) return [frame];
  if (items.length === 2) {
    onDropped(items[0]);
    return [];
  }
  const middle = 2 * Math.floor(items.length / 4);
  return [...encodeFrames(items.slice(0, middle), onDropped), ...encodeFrames(items.slice(middle), onDropped)];
}

export function fitsFrame(message: unknown): boolean {
  return (encodeIfPossible([message])?.length ?? Number.POSITIVE_INFINITY) <= MAX_FRAME_BYTES;
}

function encodeIfPossible(items: readonly unknown[]): Uint8Array | undefined {
  try {
    return encode(items);
  } catch {
    return undefined;
  }
}

export function decodeFrame(frame: Uint8Array): readonly unknown[] | undefined {
  try {
    const items = decode(frame);
    return Array.isArray(items) && items.length % 2 === 0 ? items : undefined;
  } catch {
    return undefined;
  }
}

export function fitsService(service: Service<unknown>, message: unknown): boolean {
  try {
    return checkFor(service.schema)(message);
  } catch {
    // A message nested deeply enough overflows the stack of a recursive schema.
    return false;
  }
}
