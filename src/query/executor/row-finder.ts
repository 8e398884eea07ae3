// Finds the rows that have given tuples, under the transaction's locks, and asks as few shards as it can.

import type { Operation } from '../../protocol/operations.js';
import { distinctKeys } from '../../sql/analysis/key-list.js';
import { keyOf, shardOf } from '../../sql/catalog/keys.js';
import type { Column } from '../../sql/catalog/table.js';
import type { UniqueKey } from '../../sql/constraints/constraints.js';
import { entryHash } from '../../sql/constraints/entry-hash.js';
import type { Projection, Tuple } from '../../sql/constraints/projection.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import type { ExactValue } from '../../sql/values.js';
import { allShards, chunksOf, exactStatement, groupBy, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';
import type { RowFetcher } from './row-fetcher.js';

/** Tuples go in batches whose sizes are powers of two up to this, so that a shard compiles few statements. */
const MAX_BATCH = 1024;

/** What to look for. Only a global index has `entries`. */
export type Search = Pick<UniqueKey, 'projection'> & Partial<UniqueKey>;

export interface Found {
  /** The position of the tuple that the row has. */
  readonly position: number;
  readonly row: ExactValue[];
}

/** One tuple to look for on one shard. If its rows' partition key is known, only that key is locked. */
interface Probe {
  readonly position: number;
  readonly shard: number;
  readonly params: Tuple;
  readonly key?: ExactValue;
}

export async function findRows(
  fetcher: RowFetcher,
  { projection, entries }: Search,
  tuples: readonly Tuple[],
  selected: readonly Column[],
): Promise<Found[]> {
  const { catalog } = fetcher.access;
  const { table, keyPosition, parts } = projection;
  const run = (probes: readonly Probe[], withKey = false) => runProbes(fetcher, projection, selected, probes, withKey);
  const all = tuples.map((params, position) => ({ params, position }));
  const homeOf = (value: ExactValue | undefined): number => shardOf(keyOf(value ?? null), catalog);
  const everywhere = (some: typeof all) =>
    allShards(catalog).flatMap((shard) => some.map((each) => ({ ...each, shard })));
  if (table.key === undefined) return run(all.map((each) => ({ ...each, shard: 0 })));
  if (keyPosition >= 0)
    return run(
      all.map((each) => ({ ...each, shard: homeOf(each.params[keyPosition]), key: each.params[keyPosition] ?? null })),
    );

  if (entries !== undefined) {
    const hashable = all.filter(({ params }) => projection.isAsStored(params));
    const hashes = hashable.map(({ params }) => entryHash(projection, params));
    const holders = await lookUpEntries(fetcher.access, entries, hashes);
    const probes = hashable.flatMap(({ params, position }, at) =>
      (holders.get(hashes[at] ?? 0) ?? []).map((key) => ({
        position,
        params: [...params, key],
        shard: homeOf(key),
        key,
      })),
    );
    const others = all.filter(({ params }) => !projection.isAsStored(params));
    return [...(await run(probes, true)), ...(await run(everywhere(others)))];
  }
  if (parts.length > 1 || parts[0]?.column !== table.id || parts[0]?.asNumber) return run(everywhere(all));
  // A row usually lies on the shard that generated its id, which is the shard that the id would have as a key.
  const found = await run(all.map((each) => ({ ...each, shard: homeOf(each.params[0]) })));
  const seen = new Set(found.map(({ position }) => position));
  const elsewhere = everywhere(all.filter(({ position }) => !seen.has(position)));
  return found.concat(await run(elsewhere.filter(({ shard, params }) => shard !== homeOf(params[0]))));
}

/** Returns the partition keys under which each hash is filed, and locks the hashes. */
export async function lookUpEntries(
  access: ShardAccess,
  entries: string,
  hashes: readonly number[],
): Promise<Map<number, ExactValue[]>> {
  const byShard = groupBy(new Set(hashes), (hash) => shardOf(hash, access.catalog));
  const operationFor = (shard: number): Operation => ({ type: 'look up', entries, hashes: byShard.get(shard) ?? [] });
  const rows = (await scatter(access, [...byShard.keys()], operationFor)).flatMap((result) => result.rows);
  const byHash = groupBy(rows, ([hash]) => Number(hash));
  return new Map([...byHash].map(([hash, own]) => [hash, own.map(([, key]) => key ?? null)]));
}

async function runProbes(
  fetcher: RowFetcher,
  projection: Projection,
  selected: readonly Column[],
  probes: readonly Probe[],
  withKey: boolean,
): Promise<Found[]> {
  const most = 2 ** Math.floor(Math.log2(Math.min(MAX_BATCH, MAX_PARAMETERS / (projection.parts.length + 1))));
  const queues = [...groupBy(probes, ({ shard }) => shard)].map(
    ([shard, own]) => [shard, [...chunksOf(own, most)]] as const,
  );
  const found: Found[] = [];
  for (let turn = 0; queues.some(([, batches]) => turn < batches.length); turn++) {
    const batches = new Map(queues.flatMap(([shard, own]) => (turn < own.length ? [[shard, own[turn] ?? []]] : [])));
    const rowsByShard = await fetcher.readEach([...batches.keys()], (shard) => {
      const batch = batches.get(shard) ?? [];
      const count = 2 ** Math.ceil(Math.log2(batch.length));
      // The batch is filled up with NULLs, which match no row.
      const params = batch.flatMap((probe) => probe.params);
      const filler = new Array<null>((params.length / batch.length) * (count - batch.length)).fill(null);
      const keys = batch[0]?.key === undefined ? undefined : distinctKeys(batch.map(({ key }) => key ?? null));
      return exactStatement(projection.select(selected, count, withKey), params.concat(filler), keys);
    });
    for (const [shard, rows] of rowsByShard) {
      for (const [number, ...row] of rows)
        found.push({ position: batches.get(shard)?.[Number(number)]?.position ?? -1, row });
    }
  }
  return found;
}
