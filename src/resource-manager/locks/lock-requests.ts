// The locks that an operation needs, under one catalog: its tables and its extent come from its footprint, and its
// keys from its sender.

import type { Operation } from '../../protocol/operations.js';
import { type Extent, READS_ALL, WRITES_ALL } from '../../sql/analysis/lock-scope.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Footprint } from '../storage/compile/footprint.js';
import type { Claim, TableClaim } from './lock-table.js';

export function soleTable({ reads, writes }: Footprint): string | undefined {
  if (reads.length + writes.length !== 1) return undefined;
  return writes.length > 0 ? writes[0] : reads[0];
}

/** The rows and columns that an operation touches in its sole table, if its text tells them. */
export function extentIn(operation: Operation, { extent }: Footprint): Extent | undefined {
  return operation.type === 'statement' && !operation.images && !operation.exact
    ? extent?.(operation.params)
    : undefined;
}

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
    const table = fine ? soleTable(footprint) : undefined;
    const extent = table === undefined ? undefined : extentIn(operation, footprint);
    if (table !== undefined && extent !== undefined) return { exclusive, tables: [this.#on(table, operation, extent)] };
    const tables: TableClaim[] = [];
    for (const table of writes) tables.push(this.#on(table, operation, WRITES_ALL));
    for (const table of reads) if (!writes.includes(table)) tables.push(this.#on(table, operation, READS_ALL));
    return { exclusive, tables };
  }

  #on(table: string, operation: Operation, extent: Extent): TableClaim {
    return { table, keys: 'keys' in operation && this.#partitioned.has(table) ? operation.keys : undefined, extent };
  }
}
