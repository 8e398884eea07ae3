// What a reshard asks of a shard, and the answers. Each action travels as an operation of an ordinary transaction, and
// its answer is the `page` of that operation's result.

import * as v from 'valibot';
import { bytes, count } from '../runtime/shapes.js';
import type { ErrorCode } from '../runtime/sprint-error.js';
import { type Catalog, SLOT_COUNT } from '../sql/catalog/catalog.js';

const upToSlots = v.pipe(count, v.maxValue(SLOT_COUNT));

const stage = v.variant('type', [
  v.object({ type: v.literal('request'), shards: v.pipe(upToSlots, v.minValue(1)) }),
  v.object({ type: v.literal('start'), copiedRows: count }),
  v.object({ type: v.literal('switch'), below: upToSlots }),
  v.object({
    type: v.literal('finish'),
    copiedRows: count,
    failure: v.optional(
      v.object({ code: v.custom<ErrorCode>((code) => typeof code === 'string'), message: v.string() }),
    ),
  }),
]);

/** Where a scan of a shard's tables goes on: the table's position among them, and the encoded key of the last row. */
const cursor = v.object({ table: count, key: v.optional(bytes) });

export const reshardActionSchema = v.variant('type', [
  /** Takes the whole shard. */
  v.object({ type: v.literal('lock') }),
  v.object({ type: v.literal('survey') }),
  v.object({ type: v.literal('measure'), cursor }),
  /** Asks shard 0 for its catalog and its schema, which `reset` installs. */
  v.object({ type: v.literal('describe') }),
  /** Empties a shard that is outside the catalog. With a `description`, it then gets that schema and catalog. */
  v.object({ type: v.literal('reset'), description: v.optional(v.string()) }),
  /**
   * Asks the source for the rows that changed `after` the change with that number, and for the next rows of its scan.
   * The changes up to `acknowledged` have been committed on their destinations, so the source forgets them.
   */
  v.object({
    type: v.literal('gather'),
    transfer: count,
    acknowledged: count,
    after: count,
    cursor: v.optional(cursor),
  }),
  /** Gives a destination its page of what was gathered. */
  v.object({ type: v.literal('receive'), transfer: count, page: bytes }),
  /** Does one step of the work that would otherwise lengthen the switch of the slots `below`. It logs nothing. */
  v.object({ type: v.literal('prepare'), transfer: count, below: upToSlots, stamp: count }),
  /** Does one step of deleting what the switches have left behind. It logs nothing. */
  v.object({ type: v.literal('sweep') }),
  /** Asks the source for what a switch hands over besides rows. It fails unless `sent` is the source's last change. */
  v.object({ type: v.literal('hand over'), transfer: count, sent: count }),
  /** Changes the catalog. A switch brings the source's `handover`. */
  v.object({ type: v.literal('advance'), stage, handover: v.optional(v.string()) }),
]);

export type ReshardAction = v.InferOutput<typeof reshardActionSchema>;
export type ActionOf<Type extends ReshardAction['type']> = Extract<ReshardAction, { type: Type }>;
export type ScanCursor = v.InferOutput<typeof cursor>;

export interface Survey {
  /** Only shard 0 sends it. */
  readonly catalog: Catalog | undefined;
  readonly sizeBytes: number;
  readonly limitBytes: number;
  /** How many rows this shard's scan has copied, if it is the source of the transfer. */
  readonly copiedRows: number;
}

/** The size of some of a shard's rows. `cursor` is missing once the last table has been read. */
export interface Measurement {
  readonly bytesBySlot: readonly number[];
  readonly unpartitionedBytes: number;
  readonly cursor: ScanCursor | undefined;
}

export interface Gathered {
  readonly pages: readonly (readonly [shards: readonly number[], page: Uint8Array])[];
  /** The pages' number, which rises within a transfer. */
  readonly stamp: number;
  /** The number of the last change that the pages cover. */
  readonly sent: number;
  /** Whether they cover every change so far. */
  readonly isCaughtUp: boolean;
  /** It is missing once the scan has ended. */
  readonly cursor: ScanCursor | undefined;
  readonly copiedRows: number;
  /** For each slot, about how many rows a switch would have to move, with a large row counted as several. */
  readonly weights: readonly number[];
}

export interface ReshardAnswers {
  /** The version of the shard's catalog. */
  lock: number;
  survey: Survey;
  measure: Measurement;
  describe: string;
  reset: null;
  gather: Gathered;
  receive: null;
  /** Whether nothing is left to do. */
  prepare: boolean;
  sweep: boolean;
  'hand over': string;
  advance: null;
}
