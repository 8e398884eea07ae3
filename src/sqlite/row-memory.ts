// Estimates the memory that the rows of a result take in JavaScript.

import type { Value } from '../sql/values.js';

/** What an array costs before it holds a value. */
export const ROW_OVERHEAD_BYTES = 32;
export const VALUE_BYTES = 8;
/** What a Buffer costs before it holds a byte. */
export const BLOB_OVERHEAD_BYTES = 128;

/** Estimates the memory of one row. A character counts as one byte. */
export function memoryOf(row: readonly Value[]): number {
  let bytes = ROW_OVERHEAD_BYTES + VALUE_BYTES * row.length;
  for (const value of row) {
    if (typeof value === 'string') bytes += value.length;
    else if (typeof value === 'object' && value !== null) bytes += BLOB_OVERHEAD_BYTES + value.length;
  }
  return bytes;
}
