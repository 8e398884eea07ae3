// A database's schema and rows, in the form in which an import loads them, whatever kind of file they came from.

import type { Catalog, SchemaObject } from '../../sql/catalog/catalog.js';
import type { ExactValue } from '../../sql/values.js';

const BATCH_ROWS = 1024;
const BATCH_BYTES = 2 ** 20;

export interface Batch {
  readonly table: string;
  readonly columns: string[];
  readonly rows: ExactValue[][];
  /**
   * Set for a shadow table, in which a virtual table stores its data. The first batch replaces the rows that it has.
   */
  readonly shadow?: 'first' | 'more';
}

export interface Contents {
  /** The tables, indexes, views and triggers, in an order in which they can be created. */
  readonly objects: readonly SchemaObject[];
  readonly placements: Catalog['placements'];
  /** The values in the file's header, such as `user_version`. A load sets them only if the database was empty. */
  readonly header: readonly (readonly [pragma: string, value: number])[];
  /** The highest id that AUTOINCREMENT has given out in each table. */
  readonly sequences: readonly (readonly [table: string, seq: ExactValue])[];
  /** Every call must yield the same batches, because a transaction that is rerun reads them again. */
  batches(): AsyncGenerator<Batch, void>;
}

export function isFull(rows: number, bytes: number): boolean {
  return rows >= BATCH_ROWS || bytes >= BATCH_BYTES;
}
