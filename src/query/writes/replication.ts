// Writes to replicated tables. A write runs once, on shard 0, and its row images go to the other shards, where foreign
// key actions apply to each shard's own partitioned rows. A deterministic INSERT needs no images, and runs unchanged on
// every shard.

import type { OperationResult, StatementOperation } from '../../protocol/operations.js';
import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import { parameterIn } from '../../sql/analysis/constants.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { type Column, type ForeignKey, hasAction } from '../../sql/catalog/table.js';
import type { Value } from '../../sql/values.js';
import { allShards, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';

/**
 * Whether the write can run on shard 0 and be copied. Shard 0 must have all the rows that its triggers need, and the
 * row images must be enough for the other shards to apply the foreign key actions.
 */
export function canCopy({ write, onShard: effects }: Change): boolean {
  if (write.table?.key || effects.unconfined.size > 0 || effects.leavesShard) return false;
  const replicated = [...effects.writes].some(({ placement }) => placement.type === 'replicated');
  // A statement that ends with FAIL keeps some rows, and returns no images of them.
  if (replicated && effects.resolutions.has('Fail')) return false;
  // Images show only the net change. A row that was inserted and deleted, or changed twice, would have set off foreign
  // key actions in between. Images are also applied in another order, which RESTRICT may not allow.
  const restricts = ({ child, onDelete, onUpdate }: ForeignKey): boolean =>
    child.placement.type === 'replicated' && (onDelete === 'Restrict' || onUpdate === 'Restrict');
  const acts = [...effects.foreignKeys].some(
    (each) => restricts(each) || (effects.childrenOfReplicated.has(each.child) && hasAction(each)),
  );
  const parentsChange = [...effects.writes].some((table) => !table.key && effects.changedParents.has(table));
  const once = write.kind !== 'insert' && !effects.resolutions.has('Replace') && !effects.triggersWriteUnpartitioned;
  return !acts || !parentsChange || once;
}

/**
 * Applies to an INSERT into a replicated table that stores a parameter in each column and does nothing else. Returns a
 * test of whether given parameters are sure to leave the same rows on every shard.
 */
export function repeatability({ statement, schema, change }: Analysis): ((params: Value[]) => boolean) | undefined {
  const write = change?.write;
  const table = write?.table;
  const [block, second] = write?.rows?.blocks ?? [];
  if (!write || table?.placement.type !== 'replicated' || block?.node?.type !== 'SelectValues' || second)
    return undefined;
  const isPlain =
    [write.resolution, ...table.resolutions].every((resolution) => resolution === undefined) &&
    write.upserts.length + table.foreignKeys.length + schema.foreignKeysTo(table).length === 0 &&
    schema.triggersOn(table.name).length === 0 &&
    !write.repeatsColumn &&
    !(table.hasRowid && table.id === table.hiddenId) &&
    // A CHECK or a RETURNING clause might read the clock.
    !/check/i.test(table.sql) &&
    !/returning/i.test(statement.sql);
  if (!isPlain) return undefined;
  const uses: [parameter: number, column: Column][] = [];
  for (const column of table.stored) {
    for (const { expr } of write.insertedValuesOf(column) ?? [{ expr: undefined }]) {
      const parameter = expr && parameterIn(expr, statement.renderer);
      if (parameter === undefined) return undefined;
      uses.push([parameter, column]);
    }
  }
  return (params) =>
    uses.every(([parameter, column]) => {
      const value = params[parameter] ?? null;
      if (value === null) return column !== table.id;
      // Two versions of SQLite may convert differently between text and a fraction.
      if (column.affinity === 'TEXT') return typeof value !== 'number' || Number.isSafeInteger(value);
      return column.affinity === 'BLOB' || typeof value !== 'string';
    });
}

/**
 * Runs a statement on every shard. Shard 0 goes first, so that two writers conflict there. If this fails, the caller
 * must undo it.
 */
export async function runAndRepeat(access: ShardAccess, operation: StatementOperation): Promise<OperationResult[]> {
  const results = await access.send(0, [operation]);
  await scatter(access, allShards(access.catalog).slice(1), () => operation);
  return results;
}

/** Runs statements on shard 0, and applies their row images on the others. If this fails, the caller must undo it. */
export async function runAndCopy(
  access: ShardAccess,
  schema: Schema,
  operations: readonly StatementOperation[],
): Promise<OperationResult[]> {
  const results = await access.send(
    0,
    operations.map((operation) => ({ ...operation, images: true })),
  );
  for (const result of results) {
    const images = result.images?.filter(
      ({ table, rows }) => rows.length > 0 && schema.table(table)?.placement.type === 'replicated',
    );
    if (images?.length)
      await scatter(access, allShards(schema.catalog).slice(1), () => ({ type: 'apply', images, cascade: true }));
  }
  return results.map(({ images: _, ...result }) => result);
}
