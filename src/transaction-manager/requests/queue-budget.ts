// Bounds the bytes of all that one Database has accepted and not yet sent (rule 10), whatever it waits for: a lane,
// an earlier statement of its transaction, or room among the large requests.

import type { Failure } from '../../protocol/shard-messages.js';

const MAX_BYTES = 512 * 2 ** 20;
/** What is counted for a request's own promises and closures. */
const ENTRY_BYTES = 512;

/** A request that has been planned holds its parameters twice: as the caller gave them, and as they will be sent. */
export const PLANNED_COPIES = 2;

export const NO_ROOM_TO_WAIT: Failure = {
  code: 'LIMIT',
  message: `The requests that are waiting their turn take ${MAX_BYTES / 2 ** 20} MB of memory. Send fewer at once.`,
};

export class WaitingRoom {
  #bytes = 0;

  get isFull(): boolean {
    return this.#bytes >= MAX_BYTES;
  }

  /** Tells whether there is room. If so, `leave` must follow with the same number. */
  enter(bytes: number): boolean {
    if (this.isFull) return false;
    this.squeezeIn(bytes);
    return true;
  }

  /** Enters whether or not there is room, for one that has only just left or that others may be waiting for. */
  squeezeIn(bytes: number): void {
    this.#bytes += ENTRY_BYTES + bytes;
  }

  leave(bytes: number): void {
    this.#bytes -= ENTRY_BYTES + bytes;
  }
}
