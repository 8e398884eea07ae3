// A database's schema and rows, in the form in which an import loads them, whatever kind of file they came from.

import type { Catalog, SchemaObject } from '../../sql/catalog/catalog.js';
import type { ExactValue } from '../../sql/values.js';

const BATCH_ROWS = 1024;
const BATCH_BYTES = 2 ** 20;

export interface Batch {
  readonly table: string;
  readonly columns: string[];
  readonly rows: ExactValue[][];
  /** For a virtual table's shadow table: whether these are its first rows. */
  readonly shadow?: 'first' | 'more';
}

export interface Contents {
  /** In an order in which they can be created. */
  readonly objects: readonly SchemaObject[];
  readonly placements: Catalog['placements'];
  /** `user_version` and its like. Only a database that was empty takes them. */
  readonly header: readonly (readonly [pragma: string, value: number])[];
  /** What AUTOINCREMENT has counted up to. */
  readonly sequences: readonly (readonly [table: string, seq: ExactValue])[];
  /** Gives the same each time. */
  batches(): AsyncGenerator<Batch, void>;
}

export function isFull(rows: number, bytes: number): boolean {
  return rows >= BATCH_ROWS || bytes >= BATCH_BYTES;
}
