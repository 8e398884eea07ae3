// Keeps the rowids of a partitioned table unique across shards. Each shard generates only the ids that, as partition
// keys, would map to it. When a row on another shard is given such an id, the generating shard must reserve it.

import type { Operation } from '../../protocol/operations.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { Table } from '../../sql/catalog/table.js';
import { type ExactValue, toExact } from '../../sql/values.js';

/** Returns the rowid that SQLite would convert a value to, or undefined if that is not certain. */
export function idOf(value: ExactValue): bigint | undefined {
  const id = typeof value === 'string' && /^-?\d{1,18}$/.test(value) ? BigInt(value) : toExact(value);
  return typeof id === 'bigint' ? id : undefined;
}

/** For each shard that could generate one of the ids, the operation that keeps it from doing so. */
export function reservations(table: Table, values: readonly ExactValue[], catalog: Catalog): Map<number, Operation[]> {
  const highest = new Map<number, bigint>();
  for (const id of values.flatMap((value) => idOf(value) ?? [])) {
    const shard = shardOf(keyOf(id), catalog);
    if (id > (highest.get(shard) ?? 0n)) highest.set(shard, id);
  }
  return new Map([...highest].map(([shard, id]) => [shard, [{ type: 'reserve', table: table.name, id }]]));
}

export function highestOf(values: readonly ExactValue[]): bigint {
  return values.map(idOf).reduce<bigint>((highest, id) => (id !== undefined && id > highest ? id : highest), 0n);
}
