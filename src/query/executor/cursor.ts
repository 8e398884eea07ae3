// Holds the result of a read that may be of any size. The read's transaction copies the shards' rows into spools, which
// are buffers that overflow to disk, and ends as any read does. Only then does the caller see a row. So the rows have
// passed the read fence, a retry has no rows to take back, and a slow consumer holds no lock or memory on a node.

import type { Room } from '../../protocol/operations.js';
import { toExact, type Value } from '../../sql/values.js';
import { Spool } from '../../sqlite/spool.js';
import type { SqliteStatement } from '../../sqlite/sqlite-statement.js';
import { type Distributed, distributed, NO_RESULT, type Planned, type PlanStep, scatter } from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { fetchPages, type StatementFor } from './intake.js';
import { RowFetcher, type ShardQuery, statementsOf } from './row-fetcher.js';
import { ScratchDatabase } from './scratch.js';
import type { Sink } from './sink.js';

/** How much the shards together may send in their first replies. The rest is fetched a page at a time. */
const FIRST_ANSWERS_BYTES = 2 ** 20;

interface Spooled {
  readonly columns: readonly string[];
  /** Does the remaining work, which needs no shard and therefore no lock. */
  finish(): Spool;
}

/** A plan that can spool its rows leaves them in the cursor. Any other plan ignores the cursor. */
export interface SpoolingPlan {
  route(params: Value[], foreignKeys: boolean, cursor?: Cursor): Planned;
}

/** As a sink, a cursor returns a function that finishes the read after its transaction has ended. */
export class Cursor implements Sink<() => Spool> {
  readonly #spools: Spool[] = [];
  readonly #exact: boolean;
  #spooled: Spooled | undefined;

  /** With `exact`, the rows are `ExactValue`s. */
  constructor(exact = false) {
    this.#exact = exact;
  }

  /** Returns a route that runs `read` and leaves its rows in this cursor. */
  route(explain: () => PlanStep[], read: (access: ShardAccess) => Promise<Spooled>): Distributed {
    return distributed(false, explain, async (access) => {
      // An earlier attempt that met a conflict or a stale catalog may have left some rows.
      this.close();
      this.#spooled = await read(access);
      return { ...NO_RESULT, columns: this.#spooled.columns };
    });
  }

  /** Makes a SELECT that needs one shard leave its rows here too. */
  reroute(route: Planned): Planned {
    if (route.type !== 'direct' || route.operation.type !== 'statement') return route;
    const { shard, operation } = route;
    const spooling = this.route(
      () => [['run', [shard ?? 0], operation.sql]],
      async (access) => {
        const { columns, rows } = await this.#read(access, [shard ?? access.anyShard], () => operation);
        return { columns, finish: () => rows };
      },
    );
    return { ...spooling, spools: route };
  }

  fetcher(access: ShardAccess): RowFetcher {
    const spool = async (query: ShardQuery): Promise<Spool> =>
      (await this.#read(access, query.shards, statementsOf(query, access.catalog, true))).rows;
    return new RowFetcher(access, undefined, spool);
  }

  async fromShards(access: ShardAccess, query: ShardQuery): Promise<() => Spool> {
    const { rows } = await this.#read(access, query.shards, statementsOf(query, access.catalog, this.#exact));
    return () => rows;
  }

  fromScratch(
    access: ShardAccess,
    params: readonly Value[],
    prepare: (scratch: ScratchDatabase) => SqliteStatement,
  ): () => Spool {
    const values = this.#exact ? params.map(toExact) : params;
    const spool = (scratch: ScratchDatabase): Spool =>
      scratch.spool(prepare(scratch).iterate(values, this.#exact), this.#newSpool());
    return () => ScratchDatabase.use(access, spool, 'disk');
  }

  /** An empty spool, which is closed with the cursor. */
  #newSpool(): Spool {
    const spool = new Spool();
    this.#spools.push(spool);
    return spool;
  }

  /** Runs a query on shards, and gives their rows in the order of the shards. */
  async #read(
    access: ShardAccess,
    shards: readonly number[],
    statementFor: StatementFor,
  ): Promise<{ columns: readonly string[]; rows: Spool }> {
    const bytes = Math.floor(FIRST_ANSWERS_BYTES / shards.length);
    const room: Room = { rows: Number.MAX_SAFE_INTEGER, bytes, spool: true };
    const results = await scatter(access, shards, (shard) => ({ ...statementFor(shard), room }));
    const rows = this.#newSpool();
    for (const [index, shard] of shards.entries()) {
      for (const row of results[index]?.rows ?? []) rows.add(row);
      if (results[index]?.overflowed) for await (const page of fetchPages(access, shard)) rows.addEncodedPage(page);
    }
    return { columns: results[0]?.columns ?? [], rows };
  }

  /**
   * Returns the rows as one or more pages, once the statement has ended. For a statement other than a SELECT, the rows
   * are those of `result`.
   */
  finish(result: StatementResult): Iterable<Value[][]> {
    const rows = this.#spooled?.finish();
    for (const spool of this.#spools) if (spool !== rows) spool.close();
    return rows === undefined ? [result.rows] : pagesOf(rows);
  }

  close(): void {
    for (const spool of this.#spools.splice(0)) spool.close();
    this.#spooled = undefined;
  }
}

function* pagesOf(rows: Spool): Generator<Value[][]> {
  let isEmpty = true;
  for (const page of rows.pages()) {
    isEmpty = false;
    yield page;
  }
  if (isEmpty) yield [];
}
