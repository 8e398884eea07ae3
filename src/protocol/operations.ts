// What a transaction can ask of a shard's SQLite, and what it gets back.

import * as v from 'valibot';
import { isBytes } from '../runtime/realm.js';
import { count } from '../runtime/shapes.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import type { ExactValue, Value } from '../sql/values.js';

const value = v.custom<Value>(
  (input) =>
    input === null ||
    typeof input === 'number' ||
    typeof input === 'string' ||
    typeof input === 'bigint' ||
    isBytes(input),
);

/** The sender's promise that every partitioned row touched has one of these keys. Without it, tables are locked. */
const keys = v.optional(v.array(v.union([v.number(), v.string()])));

/**
 * What SQLite's date and time functions take for the present, in milliseconds since 1970 and before the year 10000.
 * All operations of a statement that spans shards carry the same. Without it, the shard reads its own clock.
 */
const now = v.optional(v.custom<number>((ms) => typeof ms === 'number' && ms >= 0 && ms < Date.UTC(10_000, 0)));

/** How many rows the sender can take. If there are more it gets none, and with `spool` it may `fetch` them all. */
const room = v.object({ rows: count, bytes: count, spool: v.boolean() });

const statement = v.object({
  type: v.literal('statement'),
  sql: v.string(),
  /** `params[i]` binds the parameter that SQLite numbers i + 1, however it is spelled. */
  params: v.array(value),
  keys,
  now,
  /** Parameters and rows are `ExactValue`s. */
  exact: v.optional(v.boolean()),
  /** Also return the rows that the statement changed. */
  images: v.optional(v.boolean()),
  room: v.optional(room),
});

/** Gives the next `page` of the rows that a statement has spooled, and none after the last. */
const fetch = v.object({ type: v.literal('fetch') });

const tableImages = v.object({
  table: v.string(),
  /** The stored columns, after the rowid under a name that reaches it where it is no column. */
  columns: v.array(v.string()),
  /** In `ExactValue`s. An insert has no `before`, and a delete no `after`. */
  rows: v.array(v.object({ before: v.optional(v.array(value)), after: v.optional(v.array(value)) })),
});

const apply = v.object({
  type: v.literal('apply'),
  images: v.array(tableImages),
  keys,
  now,
  /** Run foreign-key checks and actions on this shard's partitioned rows. Otherwise nothing fires. */
  cascade: v.optional(v.boolean()),
});

/** Rows for a virtual table's shadow table, as `apply` has them. The `first` replace all that it held. */
const refill = v.object({
  type: v.literal('refill'),
  table: v.string(),
  rows: v.array(v.array(value)),
  first: v.boolean(),
});

const place = v.object({
  type: v.literal('place'),
  table: v.string(),
  placement: v.variant('type', [
    v.object({ type: v.literal('single') }),
    v.object({ type: v.literal('partitioned'), column: v.string() }),
    v.object({ type: v.literal('replicated') }),
  ]),
});

/** This shard will generate no id up to this one for the table, whether or not the transaction commits. */
const reserve = v.object({ type: v.literal('reserve'), table: v.string(), id: v.bigint() });

/** Savepoints form a stack. `rollback` undoes all since the top one, and keeps it; `release` drops it. */
const savepoint = v.object({ type: v.picklist(['savepoint', 'release', 'rollback']) });

export const operationSchema = v.variant('type', [statement, fetch, apply, refill, place, reserve, savepoint]);

export type Operation = v.InferOutput<typeof operationSchema>;
export type StatementOperation = v.InferOutput<typeof statement>;
export type Room = v.InferOutput<typeof room>;
export type ApplyOperation = v.InferOutput<typeof apply>;
export type RefillOperation = v.InferOutput<typeof refill>;
export type TableImages = v.InferOutput<typeof tableImages>;

export interface OperationResult {
  readonly columns: readonly string[];
  readonly rows: (Value | ExactValue)[][];
  readonly changes: number;
  /** Of the last row that this operation inserted, or 0. */
  readonly lastInsertRowid: number | bigint;
  /** The rows did not fit the statement's `room`. */
  readonly overflowed?: boolean;
  readonly page?: Uint8Array | undefined;
  readonly images?: TableImages[];
  /** The catalog as the transaction now sees it, when the operation changed it. */
  readonly catalog?: Catalog;
}
