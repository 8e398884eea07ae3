// Decides whether each shard can run a write to a partitioned table on its own rows.

import { blocksOf, blocksUnder } from '../binder/query.js';
import type { Analysis, Change } from './analysis.js';
import { type CoLocation, coLocationOf, isSingle } from './co-location.js';
import { comesFromRow, replacesNullKey } from './effects.js';

/** Whether writing each row touches only rows of the same key, and a failure undoes the whole statement. */
export function staysWithKeys({ write, onShard: effects }: Change): boolean {
  const { table } = write;
  if (!table?.key || effects.unconfined.size > 0 || effects.leavesShard || write.repeatsColumn) return false;
  // FAIL keeps the rows before the one that failed, and shards have no common order.
  if (effects.resolutions.has('Fail')) return false;
  return write.changesTo(table.key).length === 0 && write.changesTo(table.surrogate).length === 0;
}

/**
 * Whether an INSERT's tail, which is its upsert and RETURNING clauses, reads only tables that every shard has in full.
 */
export function tailRunsOnAnyShard({ write }: Change): boolean {
  const blocks = write.block.children.filter((child) => child !== write.rows).flatMap(blocksOf);
  return blocks.every((block) =>
    block.sources.every((source) => !isSingle(source) && !(source.relation.type === 'table' && source.shape?.key)),
  );
}

/** Returns undefined unless every shard can run the unchanged statement. */
export function writeCoLocation(
  { isFullyResolved, statement: { node } }: Analysis,
  change: Change,
): CoLocation | undefined {
  const { write } = change;
  if (!isFullyResolved || !staysWithKeys(change) || ('limit' in node && node.limit)) return undefined;
  if (write.target) return coLocationOf(write.blocks, write.target);

  const { rows, table } = write;
  const [block, second] = rows?.blocks ?? [];
  if (!block || second || rows?.node?.limit || rows?.node?.orderBy || !tailRunsOnAnyShard(change)) return undefined;
  if (write.givesSurrogate || (replacesNullKey(write) && table?.key !== table?.id)) return undefined;
  const coLocation = coLocationOf(blocksUnder(block));
  const field = write.insertedValuesOf(table?.key)?.[0]?.field;
  return coLocation?.groupsByKey && field && coLocation.holdsKey(field) && comesFromRow(block, field)
    ? coLocation
    : undefined;
}
