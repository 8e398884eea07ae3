// The operations that a transaction can ask of a shard's SQLite, and their results.

import * as v from 'valibot';
import { isBytes } from '../runtime/realm.js';
import { count } from '../runtime/shapes.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import type { Obligations } from '../sql/constraints/obligations.js';
import type { ExactValue, Value } from '../sql/values.js';
import { reshardActionSchema } from './reshard-operations.js';

const value = v.custom<Value>(
  (input) =>
    input === null ||
    typeof input === 'number' ||
    typeof input === 'string' ||
    typeof input === 'bigint' ||
    isBytes(input),
);

/**
 * The sender's promise that every row that the operation touches in a partitioned table has one of these partition
 * keys. The shard locks just these keys, and refuses a write to any other. Without them, it locks whole tables.
 */
const keys = v.optional(v.array(v.union([v.number(), v.string()])));

/**
 * What SQLite's date and time functions take for the present, in milliseconds since 1970 and before the year 10000.
 * All operations of a statement that spans shards carry the same. Without it, the shard reads its own clock.
 */
const now = v.optional(v.custom<number>((ms) => typeof ms === 'number' && ms >= 0 && ms < Date.UTC(10_000, 0)));

/**
 * How many rows and bytes the sender can take. If the result is larger, the answer has no rows. With `spool`, the shard
 * then keeps the rows in a temporary file, from which the sender can `fetch` them.
 */
const room = v.object({ rows: count, bytes: count, spool: v.boolean() });

/**
 * The write may involve constraints that span shards. Its result then lists the obligations, and the sender must meet
 * them or undo the write. Without this flag, a shard refuses a write that has any.
 */
const settles = v.optional(v.boolean());

const tableImages = v.object({
  table: v.string(),
  /** The stored columns. If the rowid is no column of the table, it comes first, under one of its built-in names. */
  columns: v.array(v.string()),
  /** The values are `ExactValue`s. An inserted row has no `before`, and a deleted row has no `after`. */
  rows: v.array(v.object({ before: v.optional(v.array(value)), after: v.optional(v.array(value)) })),
});

const statement = v.object({
  type: v.literal('statement'),
  sql: v.string(),
  /** `params[i]` binds the parameter that SQLite numbers i + 1, however it is spelled. */
  params: v.array(value),
  keys,
  /**
   * The `keys` are all that the statement names, so it would ignore the rows of other shards even if they were here. Only
   * a shard that is being resharded needs to know.
   */
  isWhole: v.optional(v.boolean()),
  now,
  settles,
  /** Parameters and rows are `ExactValue`s. */
  exact: v.optional(v.boolean()),
  /** With `exact`: no parameter is a whole REAL, so a lock scope can be worked out from them as from `Value`s. */
  noWholeReals: v.optional(v.boolean()),
  /** Asks for the row images too: each row that the statement changed, as it was before and as it is after. */
  images: v.optional(v.boolean()),
  room: v.optional(room),
  /**
   * The statement fills an empty table that has a provisional placement, and the sender checks its foreign keys. The
   * rowids that it generates are consecutive.
   */
  fills: v.optional(v.object({ idsAfter: v.bigint() })),
  /** An ALTER TABLE runs as under `PRAGMA legacy_alter_table`. */
  legacyAlter: v.optional(v.boolean()),
  /** Rows of other shards, which a read sees as if they were stored on this one. */
  lent: v.optional(v.array(tableImages)),
});

/** Asks for the next `page` of the rows that a statement has spooled. After the last, the result has no page. */
const fetch = v.object({ type: v.literal('fetch') });

const apply = v.object({
  type: v.literal('apply'),
  images: v.array(tableImages),
  keys,
  now,
  settles,
  /**
   * Runs foreign-key checks and actions, and the triggers that they set off, on this shard's partitioned rows.
   * Otherwise the images are written with no trigger or foreign key involved.
   */
  cascade: v.optional(v.boolean()),
});

/**
 * Rows, in the form of `apply`, for a shadow table: one in which a virtual table keeps its state. With `first`, they
 * replace all that the table held. The `removed` rows, of which only the keys matter, go before the others come.
 */
const refill = v.object({
  type: v.literal('refill'),
  table: v.string(),
  rows: v.array(v.array(value)),
  removed: v.optional(v.array(v.array(value))),
  first: v.boolean(),
});

/** Reads entries of a global index. The result has a row of a hash and a partition key for each. */
const lookUp = v.object({ type: v.literal('look up'), entries: v.string(), hashes: v.array(count) });

/**
 * Adds entries to global indexes, and then removes others. The result has a row with the position of each addition whose
 * hash was already filed under another partition key.
 */
const enter = v.object({
  type: v.literal('enter'),
  changes: v.array(v.tuple([v.string(), count, value, v.boolean()])),
});

/**
 * Applied rows do not change SQLite's count of deferred foreign-key violations. After this, the shard ignores that count,
 * and looks for orphans in the tables before it commits.
 */
const recount = v.object({ type: v.literal('recount') });

const provisional = v.optional(v.literal(true));

/** Puts a version of the procedures in force. It fails with CONFIG unless the shard's node has loaded that version. */
const deploy = v.object({ type: v.literal('deploy'), version: v.pipe(v.string(), v.maxLength(100)) });

/** Asks how many entries of a global index the shard holds. */
const countEntries = v.object({ type: v.literal('count entries'), entries: v.string() });

const place = v.object({
  type: v.literal('place'),
  table: v.string(),
  placement: v.variant('type', [
    v.object({ type: v.literal('single') }),
    v.object({ type: v.literal('partitioned'), column: v.string(), provisional }),
    v.object({ type: v.literal('replicated'), provisional }),
  ]),
});

/** This shard will generate no id up to this one for the table, whether or not the transaction commits. */
const reserve = v.object({ type: v.literal('reserve'), table: v.string(), id: v.bigint() });

/** Takes the whole shard, which then generates the table's ids as if none had been reserved or generated before. */
const unreserve = v.object({ type: v.literal('unreserve'), table: v.string() });

/** Savepoints form a stack. `rollback` undoes all since the top savepoint and keeps it, and `release` drops it. */
const savepoint = v.object({ type: v.picklist(['savepoint', 'release', 'rollback']) });

export const operationSchema = v.variant('type', [
  statement,
  fetch,
  apply,
  refill,
  deploy,
  v.object({ type: v.literal('reshard'), action: reshardActionSchema }),
  lookUp,
  countEntries,
  enter,
  recount,
  place,
  reserve,
  unreserve,
  savepoint,
]);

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
  /** The rowid of the last row that this operation inserted, or 0. */
  readonly lastInsertRowid: number | bigint;
  /** The rows did not fit the statement's `room`. */
  readonly overflowed?: boolean;
  readonly page?: Uint8Array | undefined;
  readonly images?: TableImages[];
  /** The applied rows may have mended or moved a deferred violation, so every shard must `recount` before the commit. */
  readonly miscounted?: boolean;
  readonly obligations?: Obligations | undefined;
  /** The catalog as the transaction now sees it. Only shard 0 sends it, and only if the operation changed it. */
  readonly catalog?: Catalog;
}
