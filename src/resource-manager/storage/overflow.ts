// The rows of a statement whose sender has room for only so many. If they do not fit, the answer has none of them:
// they are dropped, or else spooled until the transaction fetches them or ends.

import type { OperationResult, Room } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Value } from '../../sql/values.js';
import type { DeadlineGuard } from '../../sqlite/deadline-guard.js';
import { limitError, type ShardLimits } from '../../sqlite/limits.js';
import { memoryOf } from '../../sqlite/row-memory.js';
import { Spool } from '../../sqlite/spool.js';

export class Overflow {
  readonly #guard: DeadlineGuard;
  readonly #limits: ShardLimits;
  #spool: Spool | undefined;
  #fetchedPages = 0;

  constructor(guard: DeadlineGuard, limits: ShardLimits) {
    this.#guard = guard;
    this.#limits = limits;
  }

  /** Replaces what an earlier statement left. */
  take(source: Iterable<Value[]>, room: Room): Pick<OperationResult, 'rows' | 'overflowed'> {
    this.close();
    if (room.spool) this.#guard.allowSpooling();
    const rows: Value[][] = [];
    let bytes = 0;
    try {
      for (const row of source) {
        if (this.#spool !== undefined) {
          this.#guard.tick();
          this.#spool.add(row);
          continue;
        }
        rows.push(row);
        bytes += memoryOf(row);
        if (bytes > room.bytes || rows.length > room.rows) {
          if (!room.spool) return { rows: [], overflowed: true };
          this.#spool = new Spool();
          for (const held of rows.splice(0)) this.#spool.add(held);
        } else if (bytes > this.#limits.resultBytes) {
          throw limitError(this.#limits, 'resultBytes');
        }
      }
      this.#spool?.flush();
    } catch (error) {
      this.close();
      throw error;
    }
    return this.#spool === undefined ? { rows } : { rows, overflowed: true };
  }

  /** The next page, or nothing after the last. */
  fetch(): Uint8Array | undefined {
    if (this.#spool === undefined) throw nothingToFetch();
    const page = this.#spool.encodedPage(this.#fetchedPages++);
    if (page === undefined) this.close();
    return page;
  }

  close(): void {
    this.#spool?.close();
    this.#spool = undefined;
    this.#fetchedPages = 0;
  }
}

export function nothingToFetch(): SprintError {
  return new SprintError('MISUSE', 'No statement of this transaction has left rows to fetch.');
}
