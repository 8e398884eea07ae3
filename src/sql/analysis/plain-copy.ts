// Recognizes the INSERT … SELECT with which a migration rebuilds a table: one that makes a row from each chosen row of
// one partitioned or replicated table, and does nothing else.

import type { Select } from 'sqlite3-parser';
import { fieldIn, isAggregated, isDistinct, type Source, tableOf } from '../binder/query.js';
import type { ColumnValue, Write } from '../binder/write.js';
import type { Placement } from '../catalog/catalog.js';
import { affinityOf, type Column, type Table } from '../catalog/table.js';
import { bare } from '../syntax/tree.js';
import type { Analysis } from './analysis.js';

export interface PlainCopy {
  readonly select: Select;
  readonly source: Source;
  readonly from: Table;
  readonly to: Table;
  /**
   * The placement of `to` under which each new row lies on the shard of its old row. If the statement computes the key,
   * that is only likely, and the shards refuse a row for which it is not so.
   */
  readonly placement: Placement;
  /** The new rows get new rowids. Otherwise they keep their old ones, which are unique across shards, or have none. */
  readonly generatesIds: boolean;
}

/** A default that every version of SQLite stores alike, whatever the column's affinity. */
const CONSTANT_DEFAULT = /^(null|true|false|-?\d{1,15}|'[^'\d]*')$/i;

export function plainCopyIn(analysis: Analysis): PlainCopy | undefined {
  const { change, sources, isFullyResolved, statement, schema } = analysis;
  const write = change?.write;
  const to = write?.table;
  const select = write?.rows?.node;
  const [block, second] = write?.rows?.blocks ?? [];
  const [source] = sources;
  const from = source && tableOf(source);
  if (!change || !write || !to || !select || !block || !source || !from || !isFullyResolved) return undefined;
  const { node } = statement;
  const filters = block.node?.type === 'SelectFrom' && block.node.whereClause !== undefined;
  const readsEachRowOnce =
    !second &&
    sources.length === 1 &&
    source.block === block &&
    from !== to &&
    block.children.length + block.windows.length === 0 &&
    !(isAggregated(block) || isDistinct(block) || select.orderBy || select.limit) &&
    // The rows may be chosen twice: to be counted first, or by each replica.
    !(filters && (block.volatile || !from.key));
  const onlyInserts =
    node.type === 'InsertStmt' &&
    !(node.with || node.returning || write.repeatsColumn) &&
    write.upserts.length + schema.triggersOn(to.name).length === 0 &&
    [...change.effects.resolutions].every((resolution) => resolution === undefined || resolution === 'Abort');
  if (!readsEachRowOnce || !onlyInserts || to.identity.length === 0) return undefined;

  const id = write.insertedValuesOf(to.id)?.[0];
  if (id && (from.id === undefined || integerColumnIn(id) !== from.id)) return undefined;
  const placement = placementBeside(from, write, to);
  return placement && { select, source, from, to, placement, generatesIds: to.id !== undefined && id === undefined };
}

function placementBeside(from: Table, write: Write, to: Table): Placement | undefined {
  const sourceOf = (column: Column): Column | undefined => write.insertedValuesOf(column)?.[0]?.field?.column;
  if (from.placement.type === 'replicated') {
    // Each shard works out all the rows, so nothing may be computed or converted.
    const isRepeatable = (column: Column): boolean =>
      write.columns.includes(column)
        ? sourceOf(column)?.affinity === column.affinity
        : CONSTANT_DEFAULT.test(column.defaultSql ?? 'null');
    return to.stored.every(isRepeatable) ? from.placement : undefined;
  }
  if (from.key === undefined) return undefined;
  const filled = to.stored.filter((column) => write.columns.includes(column));
  const namesake = to.column(from.key.name);
  const key = filled.find((column) => column === namesake) ?? filled.find((column) => sourceOf(column) === from.key);
  return key && { type: 'partitioned', column: key.name };
}

/** The column whose integers are the value, as they are or cast to an integer type. */
function integerColumnIn({ block, expr, field }: ColumnValue): Column | undefined {
  const cast = expr && bare(expr);
  if (cast?.type !== 'CastExpr') return field?.column;
  return affinityOf(cast.typeName?.name ?? '') === 'INTEGER' ? fieldIn(block, cast.expr)?.column : undefined;
}
