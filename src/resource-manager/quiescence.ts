// Brings a shard to rest before it is handed over, so that its successor finds nothing to abort.

import type { Cancel, Clock } from '../runtime/runtime.js';

/** How long the transactions under way have to end. */
const QUIESCE_MS = 100;

export interface QuiescenceParts {
  /** Whether the shard has any transaction, even one that has not started. */
  hasTransactions(): boolean;
  /** Whether every transaction that has started has ended. */
  isQuiet(): boolean;
  /** Whether a vote has long waited for another log group. No successor could serve before it is decided (rule 6). */
  awaitsOtherGroup(): boolean;
}

export class Quiescence {
  readonly #clock: Clock;
  readonly #parts: QuiescenceParts;
  #isPaused = false;
  #done: (() => void) | undefined;
  #cancelTimer: Cancel | undefined;

  constructor(clock: Clock, parts: QuiescenceParts) {
    this.#clock = clock;
    this.#parts = parts;
  }

  /** Whether the shard must start no transaction. */
  get isPaused(): boolean {
    return this.#isPaused;
  }

  /**
   * Pauses the shard, and calls `done` once the transactions under way have ended or have had a moment to. While a
   * successor would have to wait for another group, the shard goes on serving instead.
   */
  begin(done: () => void): void {
    this.end();
    if (this.#parts.awaitsOtherGroup()) {
      this.#cancelTimer = this.#clock.after(QUIESCE_MS, () => this.begin(done));
      return;
    }
    this.#isPaused = true;
    this.#done = done;
    this.#cancelTimer = this.#clock.after(this.#parts.hasTransactions() ? QUIESCE_MS : 0, () => this.#report());
  }

  /** Call it whenever a transaction may have ended. */
  review(): void {
    if (this.#done !== undefined && this.#parts.isQuiet()) this.#clock.defer(() => this.#report());
  }

  end(): void {
    this.#cancelTimer?.();
    this.#isPaused = false;
    this.#done = undefined;
  }

  #report(): void {
    const done = this.#done;
    this.#done = undefined;
    done?.();
  }
}
