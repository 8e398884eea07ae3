// Maps the tuple of a global index to the number under which its entry is filed. This mapping is a stored format.
//
// Tuples that the index takes for equal have the same number. Different tuples almost never do, and nothing relies on
// that: an entry only says where to look, and SQLite compares the rows themselves.

import { hash } from 'node:crypto';
import { fold } from '../names.js';
import { type ExactValue, toExact } from '../values.js';
import type { Projection, Tuple } from './projection.js';

const HASH_BYTES = 6;

export function entryHash({ parts }: Projection, tuple: Tuple): number {
  const text = parts.map(({ collation }, position) => spell(toExact(tuple[position] ?? null), collation)).join('\0');
  return Number.parseInt(hash('sha256', text).slice(0, 2 * HASH_BYTES), 16);
}

function spell(value: ExactValue, collation: string): string {
  if (typeof value === 'string') return `t${collated(value, collation)}`;
  // The smallest integer is the one whole REAL within the range of an INTEGER that `toExact` leaves as it is.
  if (value === -(2 ** 63)) return `n${BigInt(value)}`;
  return typeof value === 'object' && value !== null ? `b${Buffer.from(value).toString('hex')}` : `n${value}`;
}

function collated(text: string, collation: string): string {
  // NOCASE stops comparing at a NUL.
  if (collation === 'nocase') return fold(text.split('\0', 1)[0] ?? '');
  let end = text.length;
  while (collation === 'rtrim' && text[end - 1] === ' ') end -= 1;
  return text.slice(0, end);
}
