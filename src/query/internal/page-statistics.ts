// Answers page_count, freelist_count and dbstat for the whole database. Each shard is a SQLite of its own, so the pages
// are those of all shards: a replicated table counts once for each, and page numbers repeat.

import { isSpread } from '../../sql/analysis/internal-tables.js';
import type { ExactValue } from '../../sql/values.js';
import { highestOf } from '../executor/ids.js';
import type { RowFetcher } from '../executor/row-fetcher.js';
import { allShards, groupBy } from '../plan.js';

type Row = ExactValue[];

/** The position of mx_payload among the columns of dbstat. Its other numbers are sums. */
const LARGEST_PAYLOAD = 7;

/** Adds up the one number that a query gives on each shard. */
export async function countPages(fetcher: RowFetcher, sql: string, params: Row): Promise<Row[]> {
  const rows = await fromEachShard(fetcher, sql, params);
  return rows.length === 0 ? [] : [added(rows)];
}

export async function describePages(fetcher: RowFetcher, [schema = null, aggregate = null]: Row): Promise<Row[]> {
  const rows = await fromEachShard(fetcher, "SELECT * FROM dbstat(ifnull(?, 'main'), ifnull(?, 0))", [
    schema,
    aggregate,
  ]);
  // Only a row that stands for a whole b-tree has no path.
  const isAggregated = rows[0]?.[1] === null;
  return isAggregated ? Array.from(groupBy(rows, ([name]) => name).values(), added) : rows;
}

function fromEachShard(fetcher: RowFetcher, sql: string, params: Row): Promise<Row[]> {
  const { catalog } = fetcher.access;
  const shards = isSpread(catalog) ? allShards(catalog) : [0];
  return fetcher.read({ sql, params, hasExactParams: true, shards, keys: undefined });
}

function added(rows: readonly Row[]): Row {
  return rows.reduce((sum, row) =>
    sum.map((value, column) => {
      const other = row[column];
      if (typeof value !== 'bigint' || typeof other !== 'bigint') return value;
      return column === LARGEST_PAYLOAD ? highestOf([value, other]) : value + other;
    }),
  );
}
