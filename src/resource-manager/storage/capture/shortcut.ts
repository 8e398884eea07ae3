// A shortcut runs a directly captured write with no capture trigger, and learns the changes in another way. A trigger
// costs more than its function call: with one, as with RETURNING, SQLite keeps a statement journal and passes the rows
// through a temporary table.
//
// A shortcut sees values before SQLite stores them. At the first value that a column's affinity might change, it throws
// `NEEDS_TRIGGERS`, which undoes the statement. The statement then runs again as written, and keeps using triggers.

/// <reference lib="es2024.string" />

import type { ExactValue, Value } from '../../../sql/values.js';
import { narrow } from '../../../sqlite/integers.js';
import type { Written } from '../../../sqlite/sqlite-statement.js';
import type { StoredTable } from '../schema/table.js';
import type { Capture } from './capture.js';
import type { CaptureTriggers } from './capture-triggers.js';

export interface Shortcut {
  readonly table: StoredTable;
  /** Whether the shortcut can be used. A trigger made for another statement would report its rows a second time. */
  isClear(triggers: CaptureTriggers): boolean;
  /** Runs the write. The caller has started `capture`. */
  run(capture: Capture, params: readonly Value[], exact: boolean | undefined): Written;
}

export const NEEDS_TRIGGERS = Symbol('the statement must run again, with capture triggers');

const EMPTY_QUOTES = /""|''|``|\[]/;

/** How a column converts values. INTEGER affinity stores as NUMERIC does. A rowid takes only an integer. */
export type StorageAffinity = 'numeric' | 'real' | 'text' | 'blob' | 'rowid';

/** Follows SQLite's rules. ANY in a STRICT table counts as NUMERIC, which is safe since it converts no value at all. */
export function storageAffinityOf(table: StoredTable, position: number): StorageAffinity {
  if (table.rowid !== 'none' && position === table.key[0]) return 'rowid';
  const type = table.declared.find(({ name }) => name === table.columns[position])?.type ?? '';
  if (/INT/i.test(type)) return 'numeric';
  if (/CHAR|CLOB|TEXT/i.test(type)) return 'text';
  // In doubt, NUMERIC is safe: `stored` then accepts only values that BLOB affinity leaves unchanged too.
  if (type === '') return mayHaveEmptyType(table) ? 'numeric' : 'blob';
  if (/BLOB/i.test(type)) return 'blob';
  return /REAL|FLOA|DOUB/i.test(type) ? 'real' : 'numeric';
}

/** SQLite reports an empty quoted type as it does a missing one, but gives the column NUMERIC affinity. */
function mayHaveEmptyType({ text }: StoredTable): boolean {
  const isEmptyType = (index: number): boolean =>
    text.word(index - 1) !== 'DEFAULT' && EMPTY_QUOTES.test(text.source([index, index + 1]));
  return EMPTY_QUOTES.test(text.sql) && text.words.some((_, index) => isEmptyType(index));
}

/** The value that a column with this affinity stores for the given one. Throws `NEEDS_TRIGGERS` if that is unsure. */
export function stored(value: ExactValue, affinity: StorageAffinity): ExactValue {
  if (typeof value === 'bigint') {
    if (affinity !== 'real' && affinity !== 'text') return value;
    const number = narrow(value);
    if (affinity === 'real' && typeof number === 'number') return number;
  } else if (typeof value === 'string') {
    if ((affinity === 'text' || affinity === 'blob') && value.isWellFormed()) return value;
  } else if (typeof value === 'number') {
    const keeps = affinity === 'real' || affinity === 'blob' || (affinity === 'numeric' && !Number.isInteger(value));
    if (keeps && !Number.isNaN(value) && !Object.is(value, -0)) return value;
  } else if (affinity !== 'rowid') {
    return value;
  }
  throw NEEDS_TRIGGERS;
}
