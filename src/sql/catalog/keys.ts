// Maps a value to its partition key, and a key to its shard. Both mappings are stored formats, because they decide
// where rows are.
//
// Any two values that are equal under some affinity or built-in collation have the same key. So computing a key needs
// no column type, and two columns that compare equal always hold the same key. Different values may have the same key
// too, such as '5' and '05' in a TEXT column, which only makes them share a shard and a lock.

import { fold } from '../names.js';
import type { Key, Value } from '../values.js';
import { type Catalog, SLOT_COUNT } from './catalog.js';

const NUMERIC = /^[ \t-\r]*[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?[ \t-\r]*$/;
const LONE_SURROGATES = /\p{Surrogate}/gu;

export function keyOf(value: Value): Key {
  if (typeof value === 'number') return numberKey(value);
  if (typeof value === 'string') return textKey(value);
  if (typeof value === 'bigint') return numberKey(Number(value));
  return value === null ? '' : `X${Buffer.from(value.buffer, value.byteOffset, value.length).toString('hex')}`;
}

export function slotOf(key: Key): number {
  const number = typeof key === 'number' && Number.isSafeInteger(key) ? key : hash(String(key));
  return ((number % SLOT_COUNT) + SLOT_COUNT) % SLOT_COUNT;
}

export function shardOf(key: Key, catalog: Catalog): number {
  return catalog.slots[slotOf(key)] ?? 0;
}

/** Whether a column with a numeric affinity might store the text as a number. */
export function looksNumeric(text: string): boolean {
  return NUMERIC.test(text) || text.includes('\0');
}

function numberKey(value: number): Key {
  if (Number.isInteger(value)) return value + 0;
  if (Number.isNaN(value)) return '';
  // A TEXT column stores an infinity as 'Inf'.
  if (!Number.isFinite(value)) return value > 0 ? 'inf' : '-inf';
  // SQLite and JavaScript may read the same digits as neighbouring doubles.
  return Number(value.toPrecision(12));
}

function textKey(value: string): Key {
  // NOCASE stops comparing at a NUL, and RTRIM ignores spaces at the end.
  let end = value.indexOf('\0');
  if (end < 0) end = value.length;
  while (end > 0 && value.charCodeAt(end - 1) === 32) end -= 1;
  const text = value.slice(0, end);
  return NUMERIC.test(text) ? numberKey(Number(text)) : fold(text).replace(LONE_SURROGATES, '\ufffd');
}

/** FNV-1a over UTF-16 units, with the high bits mixed into the low ones, which choose the slot. */
function hash(text: string): number {
  let state = 0x811c9dc5;
  for (let index = 0; index < text.length; index += 1) state = Math.imul(state ^ text.charCodeAt(index), 0x01000193);
  state = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
  return (state ^ (state >>> 13)) >>> 0;
}
