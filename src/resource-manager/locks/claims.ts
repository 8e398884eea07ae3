// The locks that an operation needs, under one catalog: its tables and its extent come from its footprint, and its
// keys from its sender.

import type { Catalog } from '../../sql/catalog.js';
import { type Extent, READS_ALL, WRITES_ALL } from '../../sql/extent.js';
import type { Operation } from '../operations.js';
import type { Footprint } from '../sqlite/footprint.js';
import type { Claim, TableClaim } from './lock-table.js';

export class Claims {
  readonly catalog: Catalog;
  readonly #partitioned: ReadonlySet<string>;

  constructor(catalog: Catalog) {
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned');
    this.catalog = catalog;
    this.#partitioned = new Set(partitioned.map(([table]) => table));
  }

  touchesPartitioned({ reads, writes }: Footprint): boolean {
    return [...reads, ...writes].some((table) => this.#partitioned.has(table));
  }

  /** Unless it is `fine`, the claim is for all rows and columns of its keys. */
  claim(operation: Operation, footprint: Footprint, fine: boolean): Claim {
    const { reads, writes, exclusive } = footprint;
    const plain = fine && operation.type === 'statement' && !operation.images && !operation.exact;
    const extent = plain ? footprint.extent?.(operation.params) : undefined;
    if (extent !== undefined && reads.length + writes.length === 1) {
      return { exclusive, tables: [this.#on((writes[0] ?? reads[0]) as string, operation, extent)] };
    }
    const tables: TableClaim[] = [];
    for (const table of writes) tables.push(this.#on(table, operation, WRITES_ALL));
    for (const table of reads) if (!writes.includes(table)) tables.push(this.#on(table, operation, READS_ALL));
    return { exclusive, tables };
  }

  #on(table: string, operation: Operation, extent: Extent): TableClaim {
    return { table, keys: 'keys' in operation && this.#partitioned.has(table) ? operation.keys : undefined, extent };
  }
}
