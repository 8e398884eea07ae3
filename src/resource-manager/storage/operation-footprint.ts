// Finds the tables that an operation other than a statement reads and writes, so that they can be locked before it runs.

import type { Operation } from '../../protocol/operations.js';
import { type Footprint, NO_TABLES, WHOLE_SHARD } from './compile/footprint.js';
import { entryTable } from './constraints/entries.js';
import { targetTable } from './row-changes/apply.js';
import type { ShardSchema } from './schema/schema.js';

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
