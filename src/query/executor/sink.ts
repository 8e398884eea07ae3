// Where the rows of a read end up. A read gets them from the shards as they are, or from a scratch database.

import { toExact, type Value } from '../../sql/values.js';
import type { SqliteStatement } from '../../sqlite/sqlite-statement.js';
import type { ShardAccess } from '../route.js';
import { Intake, type IntakeLimit, RESULT_LIMIT } from './intake.js';
import { RowFetcher, type ShardQuery, statementsOf } from './row-fetcher.js';
import { ScratchDatabase } from './scratch.js';

export interface Sink<Result> {
  /** A fetcher for the rows that the scratch database needs. */
  fetcher(access: ShardAccess): RowFetcher;
  fromShards(access: ShardAccess, query: ShardQuery): Promise<Result>;
  fromScratch(
    access: ShardAccess,
    params: readonly Value[],
    prepare: (scratch: ScratchDatabase) => SqliteStatement,
  ): Result;
  /** A sink whose rows are not there until the transaction has ended cannot count them. */
  countRows?(result: Result): number;
}

/** With `exact`, the rows are `ExactValue`s. A `limit` replaces the usual ones on what the shards may send. */
export function inMemory(exact: boolean, limit?: IntakeLimit): Sink<Value[][]> {
  return {
    fetcher: (access) => new RowFetcher(access, limit),
    fromShards: (access, query) =>
      new Intake(access, limit ?? RESULT_LIMIT).read(query.shards, statementsOf(query, access.catalog, exact)),
    fromScratch: (access, params, prepare) =>
      ScratchDatabase.use(access, (scratch) => prepare(scratch).rows(exact ? params.map(toExact) : params, exact)),
    countRows: (rows) => rows.length,
  };
}
