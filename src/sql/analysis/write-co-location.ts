// Whether a write to a partitioned table can be left to the shards, each doing its part.

import { blocksOf, blocksUnder } from '../binder/query.js';
import type { Analysis, Change } from './analysis.js';
import { type CoLocation, coLocationOf, isSingle } from './co-location.js';
import { comesFromRow, replacesNullKey } from './effects.js';

/** Each row's write touches only its own key, and a failure undoes all of them alike. */
export function staysWithKeys({ write, effects }: Change): boolean {
  const { table } = write;
  if (!table?.key || effects.unconfined.size > 0 || effects.leavesShard || write.repeatsColumn) return false;
  // FAIL keeps the rows before the one that failed, and shards have no common order.
  if (effects.resolutions.has('Fail')) return false;
  return write.changesTo(table.key).length === 0 && write.changesTo(table.surrogate).length === 0;
}

/** An INSERT whose upsert and RETURNING can run on any shard. */
export function tailRunsOnAnyShard({ write }: Change): boolean {
  const blocks = write.block.children.filter((child) => child !== write.rows).flatMap(blocksOf);
  return blocks.every((block) =>
    block.sources.every((source) => !isSingle(source) && !(source.relation.type === 'table' && source.shape?.key)),
  );
}

/** Defined if every shard can run the statement as it is. */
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
