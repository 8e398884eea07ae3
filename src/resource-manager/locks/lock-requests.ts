// Works out the locks that an operation needs under one catalog. The tables and the lock scope come from the
// operation's footprint, and the partition keys from its sender.

import type { Operation } from '../../protocol/operations.js';
import { type LockScope, READS_ALL, WRITES_ALL } from '../../sql/analysis/lock-scope.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { EntryChange } from '../../sql/constraints/obligations.js';
import type { Footprint } from '../storage/compile/footprint.js';
import type { LockRequest, TableRequest } from './lock-table.js';

export function soleTable({ reads, writes }: Footprint): string | undefined {
  if (reads.length + writes.length !== 1) return undefined;
  return writes.length > 0 ? writes[0] : reads[0];
}

/** The rows and columns that an operation touches in its only table, if the statement's text shows them. */
export function lockScopeIn(operation: Operation, { scope }: Footprint): LockScope | undefined {
  return operation.type === 'statement' && !operation.images && (!operation.exact || operation.noWholeReals)
    ? scope?.(operation.params)
    : undefined;
}

/**
 * Locks the hashes of changed entries. The shard of the entry does that, and so does the shard of the row: its own unique
 * index compares the rows of all its keys, so it must not see a tuple that another transaction may yet take back.
 */
export function requestForEntries(changes: readonly EntryChange[]): LockRequest {
  const hashes = new Map<string, number[]>();
  for (const [table, hash] of changes) if (!hashes.get(table)?.push(hash)) hashes.set(table, [hash]);
  return { exclusive: false, tables: Array.from(hashes, ([table, keys]) => ({ table, keys, scope: WRITES_ALL })) };
}

export class LockRequests {
  readonly catalog: Catalog;
  readonly #partitioned: ReadonlySet<string>;

  constructor(catalog: Catalog) {
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned');
    this.catalog = catalog;
    this.#partitioned = new Set(partitioned.map(([table]) => table));
  }

  partitionedIn({ reads, writes, probes }: Footprint): string[] {
    return [...reads, ...writes].filter((table) => this.#partitioned.has(table) && !probes?.includes(table));
  }

  /** With `fine`, the request is narrowed to a lock scope if possible. Otherwise it covers all the rows of its keys. */
  requestFor(operation: Operation, footprint: Footprint, fine: boolean): LockRequest {
    if (operation.type === 'enter') return requestForEntries(operation.changes);
    if (operation.type === 'look up')
      return { exclusive: false, tables: [{ table: operation.entries, keys: operation.hashes, scope: READS_ALL }] };
    const { reads, writes, exclusive } = footprint;
    const table = fine ? soleTable(footprint) : undefined;
    const scope = table === undefined ? undefined : lockScopeIn(operation, footprint);
    if (table !== undefined && scope !== undefined) return { exclusive, tables: [this.#on(table, operation, scope)] };
    const tables: TableRequest[] = [];
    for (const table of writes) tables.push(this.#on(table, operation, WRITES_ALL));
    for (const table of reads) if (!writes.includes(table)) tables.push(this.#on(table, operation, READS_ALL));
    return { exclusive, tables };
  }

  #on(table: string, operation: Operation, scope: LockScope): TableRequest {
    return { table, keys: 'keys' in operation && this.#partitioned.has(table) ? operation.keys : undefined, scope };
  }
}
