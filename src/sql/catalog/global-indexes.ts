// Keeps the catalog's list of global indexes. A global index is a unique index of a partitioned table that includes
// neither the partition key nor the rowid. Its entries are in a hidden table, whose name it keeps through renames.

import { fold } from '../names.js';
import { RESERVED } from '../syntax/sql-text.js';
import type { Catalog, GlobalIndex } from './catalog.js';
import { Schema } from './schema.js';

/** The start of the name of each hidden table. */
export const ENTRIES_PREFIX = `${RESERVED}index_`;

/** Lists those global indexes of a table that `catalog` does not list yet. */
export function withGlobalIndexesOf(catalog: Catalog, name: string): Catalog {
  const listed = catalog.globalIndexes ?? [];
  const isPartitioned = catalog.placements.some(
    ([each, { type }]) => type === 'partitioned' && fold(each) === fold(name),
  );
  const table = isPartitioned ? new Schema(catalog).table(name) : undefined;
  const { key, id } = table ?? {};
  if (!table || !key) return catalog;
  const added = table.indexes.flatMap(({ kind, columns, name: indexName }, position): GlobalIndex | [] => {
    const index = indexName ?? position;
    if (kind === 'INDEX' || columns.includes(key) || (id && columns.includes(id))) return [];
    if (listed.some((each) => each.table === table.name && each.index === index)) return [];
    return { name: `${ENTRIES_PREFIX}${catalog.version}_${position}`, table: table.name, index };
  });
  return added.length > 0 ? { ...catalog, globalIndexes: [...listed, ...added] } : catalog;
}

/** Keeps the global indexes for which `tableOf` returns a name, as indexes of the table of that name. */
export function keepingGlobalIndexes(catalog: Catalog, tableOf: (index: GlobalIndex) => string | undefined): Catalog {
  if (!catalog.globalIndexes?.length) return catalog;
  const globalIndexes = catalog.globalIndexes.flatMap((index) => {
    const table = tableOf(index);
    return table === undefined ? [] : { ...index, table };
  });
  return { ...catalog, globalIndexes };
}

/** The global indexes that one catalog has and the other lacks. */
export function globalIndexesOnlyIn(catalog: Catalog, other: Catalog): GlobalIndex[] {
  if (catalog.globalIndexes === other.globalIndexes) return [];
  const names = new Set(other.globalIndexes?.map(({ name }) => name));
  return catalog.globalIndexes?.filter(({ name }) => !names.has(name)) ?? [];
}
