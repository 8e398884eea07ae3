// Compares a global index with its table, as SQLite does for an index of its own: every row must have its entry, no two
// rows may have the same value, and the index must have no more entries than there are rows.

import type { UniqueKey } from '../../sql/constraints/constraints.js';
import { entryHash } from '../../sql/constraints/entry-hash.js';
import { identical } from '../../sql/values.js';
import { RowFetcher } from '../executor/row-fetcher.js';
import { findRows, lookUpEntries } from '../executor/row-finder.js';
import { allShards, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { entriesOn, shownTuple } from './index-build.js';

/** Yields a sentence for each difference. */
export async function* differencesIn(access: ShardAccess, index: UniqueKey): AsyncGenerator<string> {
  const { projection, entries = '' } = index;
  const { table, parts } = projection;
  const name = `global index ${index.name ?? `on ${table.name} (${parts.map(({ column }) => column?.name).join(', ')})`}`;
  const shards = allShards(access.catalog);
  let rows = 0;
  for (const shard of shards) {
    for await (const page of entriesOn(access, index, shard)) {
      rows += page.length;
      const hashes = page.map((entry) => entryHash(projection, entry));
      const holders = await lookUpEntries(access, entries, hashes);
      for (const [position, entry] of page.entries()) {
        const tuple = entry.slice(0, -1);
        const keys = holders.get(hashes[position] ?? 0) ?? [];
        if (!keys.some((key) => identical(key, entry.at(-1)))) {
          yield `row with ${shownTuple(tuple)} missing from ${name}`;
        } else if (
          keys.length > 1 &&
          (await findRows(new RowFetcher(access), { projection }, [tuple], [])).length > 1
        ) {
          yield `non-unique entry ${shownTuple(tuple)} in ${name}`;
        }
      }
    }
  }
  const counts = await scatter(access, shards, () => ({ type: 'count entries', entries }));
  if (counts.reduce((sum, result) => sum + Number(result.rows[0]?.[0]), 0) !== rows)
    yield `wrong # of entries in ${name}`;
}
