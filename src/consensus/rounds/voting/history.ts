// Follows the history that is next to be delivered. A record is foreseen once a quorum has voted for it, and for those
// before it in its lane: whoever closes the history will find them all. Closing turns the history into fixed bytes, which
// readers and truncation need. It holds up new records for two exchanges with the acceptors, so a history
// that is in use stays open until it is full or a second old.

import type { RoundHost } from './host.js';
import type { OpenInstance } from './open-instances.js';

const MAX_AGE_MS = 1000;
const FULL_BYTES = 512 * 1024;
const FULL_RECORDS = 1024;

export class History {
  readonly #host: RoundHost;
  /** For each lane, how many of its records have been foreseen. */
  readonly #foreseen = new Map<number, number>();
  #records = 0;
  #sizeBytes = 0;
  #closeAtMs = Number.POSITIVE_INFINITY;

  constructor(host: RoundHost) {
    this.#host = host;
  }

  get hasForeseen(): boolean {
    return this.#records > 0;
  }

  /** A history is idle once nothing has been heard of it for `timeoutMs`. */
  closingMs(open: OpenInstance | undefined, timeoutMs: number): number {
    return open ? Math.min(this.#closeAtMs, open.sinceMs + MAX_AGE_MS, open.heardMs + timeoutMs) : this.#closeAtMs;
  }

  closeSoon(): void {
    this.#closeAtMs = Math.min(this.#closeAtMs, this.#host.runtime.clock.nowMs());
  }

  /** Reports the records of a lane that can now be foreseen. */
  foresee(open: OpenInstance, lane: number): void {
    for (let position = this.#foreseen.get(lane) ?? 0; ; position++) {
      const record = open.find(0, { lane, position })?.chosen;
      if (!record) return;
      this.#foreseen.set(lane, position + 1);
      this.#sizeBytes += record.length;
      if (++this.#records >= FULL_RECORDS || this.#sizeBytes >= FULL_BYTES) this.closeSoon();
      this.#host.foreseen(record);
    }
  }
}
