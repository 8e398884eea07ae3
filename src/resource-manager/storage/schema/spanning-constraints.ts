// The constraints that span shards, as one shard's statements meet them.

import type { Schema } from '../../../sql/catalog/schema.js';
import { constraintsOf, type Reference, type UniqueKey } from '../../../sql/constraints/constraints.js';
import type { StoredTable } from './table.js';

export interface SpanningConstraints {
  readonly indexes: readonly UniqueKey[];
  readonly toParents: readonly Reference[];
  readonly fromChildren: readonly Reference[];
}

/** Returns undefined if the table has none. */
export function spanningConstraintsOf(
  schema: Schema,
  { name }: Pick<StoredTable, 'name'>,
  foreignKeys: boolean,
): SpanningConstraints | undefined {
  const table = schema.catalog.placements.length > 0 ? schema.table(name) : undefined;
  if (table === undefined) return undefined;
  const all = constraintsOf(schema, table);
  const indexes = all.globalIndexes;
  const toParents = foreignKeys ? all.toParents.filter(({ spansShards }) => spansShards) : [];
  const fromChildren = foreignKeys ? all.fromChildren.filter(({ spansShards }) => spansShards) : [];
  return indexes.length + toParents.length + fromChildren.length > 0 ? { indexes, toParents, fromChildren } : undefined;
}

/** Whether a statement on this one table can have obligations. It deletes if it neither inserts nor sets positions. */
export function areAffected(
  { indexes, toParents, fromChildren }: SpanningConstraints,
  inserts: boolean,
  positions: readonly number[],
): boolean {
  if (inserts && indexes.length + toParents.length > 0) return true;
  if (positions.length === 0) return !inserts && indexes.length + fromChildren.length > 0;
  const projections = [
    ...indexes.map(({ projection }) => projection),
    ...toParents.flatMap(({ sides }) => sides?.child ?? []),
    ...fromChildren.flatMap(({ sides }) => sides?.parent.projection ?? []),
  ];
  return projections.some((projection) => {
    const { imageColumns, key } = projection.table;
    const columns = positions.map((position) => imageColumns[position]);
    return columns.some((column) => projection.mayDependOn(column) || (column === key && indexes.length > 0));
  });
}
