// AUTOINCREMENT never gives an id twice, even that of a row which its statement removed again or never inserted. The
// changed rows do not show such an id, so the shards have to be told of it.

import type { Operation } from '../../protocol/operations.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { allShards, exactStatement } from '../plan.js';
import type { ScratchDatabase } from './scratch.js';

/** The operations, by shard, that carry a table's sequence over from the scratch database. */
export function advanceSequence(
  { sqlite }: ScratchDatabase,
  table: Table,
  before: bigint,
  catalog: Catalog,
): [number, Operation[]][] {
  const { name, placement } = table;
  const unseen = `SELECT seq FROM sqlite_sequence WHERE name = ? AND seq > ?
    AND seq NOT IN (SELECT ${quoteName(table.id?.name ?? '')} FROM ${quoteName(name)})`;
  const id = sqlite.prepare<[string, bigint], bigint>(unseen).pluck().safeIntegers().get(name, before);
  if (id === undefined) return [];
  const store = [
    exactStatement('DELETE FROM sqlite_sequence WHERE name = ?', [name]),
    exactStatement('INSERT INTO sqlite_sequence VALUES (?, ?)', [name, id]),
  ];
  if (placement.type === 'single') return [[0, store]];
  const reserve: Operation[] = placement.type === 'partitioned' ? [{ type: 'reserve', table: name, id }] : [];
  return allShards(catalog).map((shard) => [shard, [...store, ...reserve]]);
}
