// Converts between numbers and bigints quickly. better-sqlite3 binds and returns an INTEGER exactly only as a bigint.
// `BigInt(n)` and `Number(n)` each call into V8's runtime, and a transaction converts hundreds of integers, so the
// common cases avoid those calls.

import { SprintError } from '../runtime/sprint-error.js';
import type { Value } from '../sql/values.js';

const SMALL = Array.from({ length: 1024 }, (_, value) => BigInt(value));
const WHOLE = new BigInt64Array([1n]);
const HALVES = new Int32Array(WHOLE.buffer);
const LOW = HALVES[0] === 1 ? 0 : 1;
const HIGH = 1 - LOW;
const INTEGER_RANGE = 2 ** 63;

/**
 * Turns a whole number into a bigint, which binds as INTEGER, if it fits in 64 bits. Other numbers stay as they are.
 */
export function widen(number: number): number | bigint {
  if ((number | 0) === number) {
    if (number >= 0 && number < SMALL.length) return SMALL[number | 0] as bigint;
    HALVES[LOW] = number;
    HALVES[HIGH] = number >> 31;
    return WHOLE[0] as bigint;
  }
  return Number.isInteger(number) && number < INTEGER_RANGE && number >= -INTEGER_RANGE ? BigInt(number) : number;
}

/** Turns a 64-bit integer into a number, unless that would round it. */
export function narrow(integer: bigint): number | bigint {
  WHOLE[0] = integer;
  const low = HALVES[LOW] as number;
  const high = HALVES[HIGH] as number;
  if (high === low >> 31) return low;
  const number = high * 2 ** 32 + (low >>> 0);
  return Number.isSafeInteger(number) ? number : integer;
}

export function checkRange<Checked extends Value>(value: Checked): Checked {
  if (typeof value !== 'bigint' || BigInt.asIntN(64, value) === value) return value;
  throw new SprintError('MISUSE', `${value} does not fit in 64 bits. Bind it as a string.`);
}
