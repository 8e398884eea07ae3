// Repeats requests until they are answered, each at growing intervals. All share one tick, which
// stops while nothing waits.

import type { Cancel, Clock } from '../runtime/runtime.js';

const TICK_MS = 25;
const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 500;

interface Repetition {
  readonly run: () => void;
  waitMs: number;
  dueMs: number;
}

export class Retrier {
  readonly #clock: Clock;
  readonly #repetitions = new Set<Repetition>();
  #stopTick: Cancel | undefined;
  #closed = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Runs `run` after `waitMs`, and again and again until it is cancelled. */
  repeat(run: () => void, waitMs = FIRST_WAIT_MS): Cancel {
    const repetition = { run, waitMs, dueMs: this.#clock.nowMs() + waitMs };
    if (!this.#closed) {
      this.#repetitions.add(repetition);
      this.#stopTick ??= this.#clock.every(TICK_MS, () => this.#tick());
    }
    return () => void this.#repetitions.delete(repetition);
  }

  /** Like `repeat`, with a first run at once. */
  start(run: () => void, waitMs = FIRST_WAIT_MS): Cancel {
    if (!this.#closed) run();
    return this.repeat(run, waitMs);
  }

  close(): void {
    this.#closed = true;
    this.#repetitions.clear();
    this.#stopTick?.();
  }

  #tick(): void {
    if (this.#repetitions.size === 0) {
      this.#stopTick?.();
      this.#stopTick = undefined;
    }
    const nowMs = this.#clock.nowMs();
    for (const repetition of this.#repetitions) {
      if (repetition.dueMs > nowMs) continue;
      if (repetition.waitMs < LONGEST_WAIT_MS) repetition.waitMs = Math.min(repetition.waitMs * 1.5, LONGEST_WAIT_MS);
      repetition.dueMs = nowMs + repetition.waitMs;
      repetition.run();
    }
  }
}
