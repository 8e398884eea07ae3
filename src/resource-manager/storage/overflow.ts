// Fits a statement's rows into the room that its sender has. If they do not fit, the answer has none of them. They are
// then dropped, or, if the sender asked for that, spooled until the transaction fetches them or ends.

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

  /** Reads the rows, and returns them if they fit. It drops the rows that an earlier statement left spooled. */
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

  /** Returns the next page of the spooled rows, or undefined after the last. */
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
