// Measures a shard's tables as they are at this moment, with the writes of open transactions. It reads every page.

import { fold } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { StorageEngine } from './engine.js';

export interface TableSize {
  readonly table: string;
  rows: number;
  /** The pages of the table and of its indexes, global ones included. */
  bytes: number;
}

/** A virtual table is listed as its shadow tables. An unpartitioned table is listed only on the shards that hold rows of it. */
export function tableSizes({ sqlite, schema, shard }: StorageEngine): TableSize[] {
  const placed = new Set(
    schema.catalog.placements.flatMap(([name, { type }]) => (type === 'single' ? [] : fold(name))),
  );
  // In a table's b-tree only the leaves hold rows. In that of a table WITHOUT ROWID, every cell does.
  const measure = sqlite
    .prepare<[string], [number, number, number]>(
      "SELECT total(pgsize), total(ncell), total(ncell) FILTER (WHERE pagetype = 'leaf') FROM dbstat('main') WHERE name = ?",
    )
    .raw();
  const sizes = new Map<string, TableSize>();
  for (const { type, name, table: owner, rootPage } of schema.rows) {
    const table = schema.catalog.globalIndexes?.find((index) => index.name === owner)?.table ?? owner;
    if (rootPage === 0 || table.startsWith(RESERVED) || table.startsWith('sqlite_')) continue;
    if (shard !== 0 && !placed.has(fold(table))) continue;
    const [bytes = 0, cells = 0, leafCells = 0] = measure.get(name) ?? [];
    const size = sizes.get(table) ?? { table, rows: 0, bytes: 0 };
    sizes.set(table, size);
    size.bytes += bytes;
    if (type === 'table' && name === table) size.rows = schema.table(name)?.rowid === 'none' ? cells : leafCells;
  }
  return [...sizes.values()];
}
