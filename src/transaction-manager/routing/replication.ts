// A write to a replicated table runs once, on shard 0, and its row images go to the other shards. There,
// foreign keys act on each shard's own partitioned rows.

import type { OperationResult, StatementOperation } from '../../resource-manager/operations.js';
import type { Change } from '../../sql/analysis.js';
import type { Schema } from '../../sql/schema.js';
import type { Session } from '../route.js';
import { allShards, scatter } from './plan.js';

/** Whether shard 0 has all that the write's triggers and foreign keys need, or the images tell the others enough. */
export function canCopy({ write, effects }: Change): boolean {
  if (write.table?.key || effects.strays.size > 0 || effects.leavesShard) return false;
  const replicated = [...effects.writes].some(({ placement }) => placement.type === 'replicated');
  // A statement that ends with FAIL keeps some rows, and returns no images of them.
  if (replicated && effects.resolutions.has('Fail')) return false;
  // Images are the net change. A row that came and went, or changed twice, would have cascaded in between.
  const acts = [...effects.foreignKeys].some(
    ({ child, onDelete, onUpdate }) =>
      effects.referrers.has(child) && (onDelete !== 'NoAction' || onUpdate !== 'NoAction'),
  );
  const parentsChange = [...effects.writes].some((table) => !table.key && effects.disturbed.has(table));
  const once = write.kind !== 'insert' && !effects.resolutions.has('Replace') && !effects.triggersWriteUnpartitioned;
  return !acts || !parentsChange || once;
}

/** The caller undoes it all on a failure. */
export async function runAndCopy(
  session: Session,
  schema: Schema,
  operations: readonly StatementOperation[],
): Promise<OperationResult[]> {
  const results = await session.send(
    0,
    operations.map((operation) => ({ ...operation, images: true })),
  );
  for (const result of results) {
    const images = result.images?.filter(
      ({ table, rows }) => rows.length > 0 && schema.table(table)?.placement.type === 'replicated',
    );
    if (images?.length)
      await scatter(session, allShards(schema.catalog).slice(1), () => ({ type: 'apply', images, cascade: true }));
  }
  return results.map(({ images: _, ...result }) => result);
}
