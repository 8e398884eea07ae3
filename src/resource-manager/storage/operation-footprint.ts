// Finds the tables that an operation other than a statement reads and writes, so that they can be locked before it runs.

import type { Operation } from '../../protocol/operations.js';
import type { ReshardAction } from '../../protocol/reshard-operations.js';
import { type Footprint, NO_TABLES, WHOLE_SHARD } from './compile/footprint.js';
import { entryTable } from './constraints/entries.js';
import { targetTable } from './row-changes/apply.js';
import type { ShardSchema } from './schema/schema.js';
import { TRANSFER_PREFIX } from './schema/schema.js';

/** One name stands for all the hidden tables of a transfer. A reshard locks no table of the user's. */
const TRANSFER: Footprint = { ...NO_TABLES, writes: [TRANSFER_PREFIX] };
const RESHARD_FOOTPRINTS: Record<ReshardAction['type'], Footprint> = {
  survey: NO_TABLES,
  measure: NO_TABLES,
  describe: NO_TABLES,
  gather: TRANSFER,
  receive: TRANSFER,
  prepare: TRANSFER,
  sweep: TRANSFER,
  lock: WHOLE_SHARD,
  'hand over': WHOLE_SHARD,
  reset: WHOLE_SHARD,
  advance: WHOLE_SHARD,
};

export function footprintOf(schema: ShardSchema, operation: Exclude<Operation, { type: 'statement' }>): Footprint {
  switch (operation.type) {
    case 'apply': {
      const writes = operation.images.map((images) => targetTable(schema, images).name);
      return { ...NO_TABLES, writes, spans: !!schema.catalog.globalIndexes?.length };
    }
    case 'look up':
    case 'count entries':
      return { ...NO_TABLES, reads: [entryTable(schema, operation.entries).name] };
    case 'enter':
      return { ...NO_TABLES, writes: [...new Set(operation.changes.map(([name]) => entryTable(schema, name).name))] };
    case 'reshard':
      return RESHARD_FOOTPRINTS[operation.action.type];
    case 'deploy':
    case 'refill':
    case 'recount':
    case 'place':
    case 'unreserve':
      return WHOLE_SHARD;
    case 'reserve':
      return { ...NO_TABLES, writes: [targetTable(schema, operation).name] };
    default:
      return NO_TABLES;
  }
}

/**
 * Whether the operation is sure to ignore strays: rows that a reshard has put into the tables although their slots belong
 * to another shard.
 */
export function ignoresStrays(
  schema: ShardSchema,
  operation: Operation,
  { reads, writes, exclusive }: Footprint,
): boolean {
  switch (operation.type) {
    case 'statement': {
      const tables = [...reads, ...writes];
      const isUnpartitioned = (name: string): boolean =>
        ['single', 'replicated'].includes(schema.table(name)?.placement ?? '');
      if (exclusive) return false;
      return (operation.isWhole === true && operation.keys !== undefined) || tables.every(isUnpartitioned);
    }
    case 'reshard':
      return operation.action.type !== 'advance' || operation.action.stage.type === 'switch';
    default:
      return ['fetch', 'look up', 'enter', 'reserve', 'savepoint', 'release', 'rollback'].includes(operation.type);
  }
}
