// Bounds the memory held by requests that one Database has accepted and not yet sent (rule 10). One budget covers the
// three queues in which a request can wait: for a session, behind an earlier statement of its transaction, and for the
// send window.

import type { Failure } from '../../protocol/shard-messages.js';

const MAX_BYTES = 512 * 2 ** 20;
/** An estimate of the memory that one request's promises and closures take. */
const ENTRY_BYTES = 512;

/** A request that has been planned holds its parameters twice: as the caller gave them, and as they will be sent. */
export const PLANNED_COPIES = 2;

export const QUEUE_FULL: Failure = {
  code: 'LIMIT',
  message: `The requests that are waiting their turn take ${MAX_BYTES / 2 ** 20} MB of memory. Send fewer at once.`,
};

export class QueueBudget {
  #bytes = 0;

  get isFull(): boolean {
    return this.#bytes >= MAX_BYTES;
  }

  /** Reserves the bytes unless the budget is used up. After a success, call `release` with the same number. */
  tryReserve(bytes: number): boolean {
    if (this.isFull) return false;
    this.reserve(bytes);
    return true;
  }

  /**
   * Reserves the bytes even if the budget is used up. This is for a request that is only being put back, or that the
   * queued requests may be waiting for.
   */
  reserve(bytes: number): void {
    this.#bytes += ENTRY_BYTES + bytes;
  }

  release(bytes: number): void {
    this.#bytes -= ENTRY_BYTES + bytes;
  }
}
