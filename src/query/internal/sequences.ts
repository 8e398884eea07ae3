// Presents the shards' copies of sqlite_sequence as one table. Shard 0 has the count of every table, except that a
// partitioned table's count is the highest on any shard.

import type { Operation } from '../../protocol/operations.js';
import { countedOnEveryShard, SEQUENCES } from '../../sql/analysis/internal-tables.js';
import type { Schema } from '../../sql/catalog/schema.js';
import type { Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { highestOf } from '../executor/ids.js';
import { allShards, exactStatement, scatter, waitForAll } from '../plan.js';
import type { ShardAccess } from '../route.js';

export interface Sequence {
  readonly rowid: ExactValue;
  readonly name: ExactValue;
  readonly seq: ExactValue;
  /** `seq` as AUTOINCREMENT reads it. */
  readonly count: bigint;
}

export const SELECT_SEQUENCES = `SELECT rowid, name, seq, CAST(seq AS INTEGER) FROM ${SEQUENCES}`;

export function sequenceFor([rowid = null, name = null, seq = null, count]: readonly ExactValue[]): Sequence {
  return { rowid, name, seq, count: typeof count === 'bigint' ? count : 0n };
}

export async function sequencesOn(access: ShardAccess, shard: number): Promise<Sequence[]> {
  const [result] = await access.send(shard, [exactStatement(SELECT_SEQUENCES, [])]);
  return (result?.rows ?? []).map(sequenceFor);
}

/** Of several rows for one table, SQLite uses the first. A row that shard 0 lacks comes last, and has no rowid. */
export async function mergedSequences(access: ShardAccess, schema: Schema): Promise<Sequence[]> {
  const merged = await sequencesOn(access, 0);
  const partitioned = countedOnEveryShard(schema).filter(({ key }) => key);
  const shards = partitioned.length > 0 ? allShards(schema.catalog).slice(1) : [];
  const others = await waitForAll(shards.map((shard) => sequencesOn(access, shard)));
  for (const { name } of partitioned) {
    for (const own of others.flatMap((rows) => rows.find((row) => row.name === name) ?? [])) {
      const position = merged.findIndex((row) => row.name === name);
      const known = merged[position];
      if (known === undefined) merged.push({ ...own, rowid: null });
      else if (own.count > known.count) merged[position] = { ...own, rowid: known.rowid };
    }
  }
  return merged;
}

/** The operations that make these the only rows of a shard's sqlite_sequence. */
export function storing(sequences: readonly Sequence[]): Operation[] {
  const insert = `INSERT INTO ${SEQUENCES} (rowid, name, seq) VALUES (?, ?, ?)`;
  return [
    exactStatement(`DELETE FROM ${SEQUENCES}`, []),
    ...sequences.map(({ rowid, name, seq }) => exactStatement(insert, [rowid, name, seq])),
  ];
}

/**
 * Gives the other shards the counts that shard 0 now has. Every shard then generates ids above both the count and the
 * highest id that any shard holds. So a count may fall, and still no id is given to two rows.
 */
export async function spreadSequences(access: ShardAccess, schema: Schema, placed: readonly Sequence[]): Promise<void> {
  const restarts: Operation[] = [];
  for (const table of countedOnEveryShard(schema).filter(({ key }) => key)) {
    const count = placed.find(({ name }) => name === table.name)?.count ?? 0n;
    const id = highestOf([count, ...(await highestIds(access, table))]);
    restarts.push({ type: 'unreserve', table: table.name }, { type: 'reserve', table: table.name, id });
  }
  await waitForAll(
    allShards(schema.catalog).map((shard) => access.send(shard, [...(shard > 0 ? storing(placed) : []), ...restarts])),
  );
}

async function highestIds(access: ShardAccess, { id, name }: Table): Promise<ExactValue[]> {
  const query = exactStatement(`SELECT max(${quoteName(id?.name ?? '')}) FROM ${quoteName(name)}`, []);
  return (await scatter(access, allShards(access.catalog), () => query)).flatMap(({ rows }) => rows.flat());
}
