// The arguments and the result of a procedure, as they cross the wire and stay in the log.

import { decode, encode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import { messageOf } from './procedure.js';

const MAX_VALUE_BYTES = 64 * 2 ** 20;

/** A result is `verified`, since its caller decodes it only after the commit. */
export function encodeValue(value: unknown, what: string, verified = false): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = encode(value);
    if (verified && mayHoldMap(value)) decode(bytes);
  } catch (cause) {
    throw new SprintError('MISUSE', `${what} must be plain data: ${messageOf(cause)}`, { cause });
  }
  if (bytes.length > MAX_VALUE_BYTES) throw new SprintError('LIMIT', `${what} must take at most 64 MB.`);
  return bytes;
}

/** A Map with objects for keys is the one thing that encodes and does not decode. */
function mayHoldMap(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  if (Array.isArray(value)) return value.some(mayHoldMap);
  if (value.constructor !== Object) return true;
  for (const key in value) if (mayHoldMap((value as Record<string, unknown>)[key])) return true;
  return false;
}
