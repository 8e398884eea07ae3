// Limits the rows that one statement brings from the shards into memory. Each shard is told its share of the remaining
// room, and sends nothing if its rows do not fit, so the limit also covers rows that are still in transit.

import type { OperationResult, Room, StatementOperation } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { MAX_GATHERED_BYTES, MAX_GATHERED_ROWS } from '../../sql/limits.js';
import type { Value } from '../../sql/values.js';
import { memoryOf } from '../../sqlite/row-memory.js';
import { rowsOfPage } from '../../sqlite/spool.js';
import { Declined } from '../alternatives.js';
import { scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';

export type StatementFor = (shard: number) => StatementOperation;

export interface IntakeLimit {
  readonly rows: number;
  readonly bytes: number;
  readonly message: string;
  /** If set, exceeding the limit throws `Declined`, so that another plan is tried. */
  readonly declines?: boolean;
  /** If set, the limit counts as exceeded as soon as one shard needs more than its share. */
  readonly isStrict?: boolean;
}

const MEGABYTES = MAX_GATHERED_BYTES / 2 ** 20;

/** The limit for rows that the client loads into a scratch database. */
export const GATHER_LIMIT: IntakeLimit = {
  rows: MAX_GATHERED_ROWS,
  bytes: MAX_GATHERED_BYTES,
  message:
    `The statement would gather more than ${MAX_GATHERED_ROWS} rows or ${MEGABYTES} MB from the shards. Narrow it, ` +
    'join on partition keys, replicate the smaller table, or read it with iterate. EXPLAIN shows what it gathers.',
};

/** The limit for rows that go to the caller unchanged. */
export const RESULT_LIMIT: IntakeLimit = {
  rows: Number.MAX_SAFE_INTEGER,
  bytes: MAX_GATHERED_BYTES,
  message:
    `The result from all shards would exceed the limit of ${MEGABYTES} MB. ` +
    'Select fewer rows or columns, or read it with iterate.',
};

/** Returns a limit for a plan that is worthwhile only if it fetches few rows. */
export function budgetOf(rows: number): IntakeLimit {
  return { rows, bytes: 8 * 2 ** 20, message: '', declines: true };
}

/** The caller must await each read or write before it starts the next. */
export class Intake {
  readonly #access: ShardAccess;
  readonly #limit: IntakeLimit;
  #rows = 0;
  #bytes = 0;

  constructor(access: ShardAccess, limit: IntakeLimit) {
    this.#access = access;
    this.#limit = limit;
  }

  /** Gives the rows in the order of the shards. A shard that needs more than its share is asked again. */
  async read(shards: readonly number[], statementFor: StatementFor): Promise<Value[][]> {
    const rowsByShard = await this.readEach(shards, statementFor);
    return shards.flatMap((shard) => rowsByShard.get(shard) ?? []);
  }

  async readEach(shards: readonly number[], statementFor: StatementFor): Promise<Map<number, Value[][]>> {
    const rowsByShard = new Map<number, Value[][]>();
    let together = shards.length;
    for (let waiting = shards; waiting.length > 0; waiting = waiting.filter((shard) => !rowsByShard.has(shard))) {
      const asked = waiting.slice(0, together);
      const room = this.#share(asked.length, false);
      const results = await scatter(this.#access, asked, (shard) => ({ ...statementFor(shard), room }));
      for (const [index, shard] of asked.entries()) {
        const result = results[index];
        if (result && !result.overflowed) rowsByShard.set(shard, this.#count(result.rows));
      }
      if (this.#limit.isStrict && rowsByShard.size < shards.length) throw this.#pastLimit();
      if (asked.some((shard) => rowsByShard.has(shard))) continue;
      if (asked.length === 1) throw this.#pastLimit();
      together = 1;
    }
    return rowsByShard;
  }

  /**
   * A write cannot be run again, so a shard spools the rows that exceed its share. If this fails, the caller must undo
   * the write.
   */
  async write(shards: readonly number[], statementFor: StatementFor): Promise<OperationResult[]> {
    const room = this.#share(shards.length, true);
    const results = await scatter(this.#access, shards, (shard) => ({ ...statementFor(shard), room }));
    for (const { rows } of results) this.#count(rows);
    for (const [index, shard] of shards.entries()) {
      const result = results[index];
      if (!result?.overflowed) continue;
      for await (const page of fetchPages(this.#access, shard)) {
        for (const row of this.#count(rowsOfPage(page))) result.rows.push(row);
      }
    }
    return results;
  }

  release(rows: Iterable<Value[]>): void {
    for (const row of rows) {
      this.#rows -= 1;
      this.#bytes -= memoryOf(row);
    }
  }

  #pastLimit(): SprintError {
    return this.#limit.declines ? new Declined() : new SprintError('LIMIT', this.#limit.message);
  }

  #share(shards: number, spool: boolean): Room {
    const { rows, bytes } = this.#limit;
    return { rows: Math.floor((rows - this.#rows) / shards), bytes: Math.floor((bytes - this.#bytes) / shards), spool };
  }

  #count(rows: Value[][]): Value[][] {
    this.#rows += rows.length;
    for (const row of rows) this.#bytes += memoryOf(row);
    if (this.#rows > this.#limit.rows || this.#bytes > this.#limit.bytes) {
      throw this.#pastLimit();
    }
    return rows;
  }
}

/** The pages that a shard has spooled, one at a time. */
export async function* fetchPages(access: ShardAccess, shard: number): AsyncGenerator<Uint8Array> {
  for (;;) {
    const [result] = await access.send(shard, [{ type: 'fetch' }]);
    if (result?.page === undefined) return;
    yield result.page;
  }
}
