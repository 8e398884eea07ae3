// Whether a write to a partitioned table can be left to the shards, each doing its part.

import { coresOf, coresUnder } from '../binder/query.js';
import type { Analysis, Change } from './analysis.js';
import { type Anchor, anchorOf, isSingle } from './co-location.js';
import { comesFromRow, replacesNullKey } from './effects.js';

/** Each row's write touches only its own key, and a failure undoes all of them alike. */
export function staysWithKeys({ write, effects }: Change): boolean {
  const { table } = write;
  if (!table?.key || effects.strays.size > 0 || effects.leavesShard || write.repeatsColumn) return false;
  // FAIL keeps the rows before the one that failed, and shards have no common order.
  if (effects.resolutions.has('Fail')) return false;
  return write.changesTo(table.key).length === 0 && write.changesTo(table.surrogate).length === 0;
}

/** An INSERT whose upsert and RETURNING can run on any shard. */
export function hasPortableTail({ write }: Change): boolean {
  const cores = write.core.children.filter((child) => child !== write.rows).flatMap(coresOf);
  return cores.every((core) =>
    core.sources.every((source) => !isSingle(source) && !(source.relation.type === 'table' && source.shape?.key)),
  );
}

/** Defined if every shard can run the statement as it is. */
export function pushdownAnchor({ regular, statement: { node } }: Analysis, change: Change): Anchor | undefined {
  const { write } = change;
  if (!regular || !staysWithKeys(change) || ('limit' in node && node.limit)) return undefined;
  if (write.target) return anchorOf(write.cores, write.target);

  const { rows, table } = write;
  const [core, second] = rows?.cores ?? [];
  if (!core || second || rows?.node?.limit || rows?.node?.orderBy || !hasPortableTail(change)) return undefined;
  if (write.givesSurrogate || (replacesNullKey(write) && table?.key !== table?.id)) return undefined;
  const anchor = anchorOf(coresUnder(core));
  const field = write.suppliesOf(table?.key)?.[0]?.field;
  return anchor?.groupsByKey && field && anchor.carries(field) && comesFromRow(core, field) ? anchor : undefined;
}
