// The one timer behind requests that are sent until they are answered. All of a retrier's repetitions share one
// periodic tick, which is cheaper than a timer for each, and the tick stops while nothing is being repeated. A
// repetition may therefore run up to one tick late.

import type { Cancel, Clock } from './runtime.js';

const TICK_MS = 25;
const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 500;

/** Gives the wait that follows a repetition, from the wait that came before it. */
export type Backoff = (lastWaitMs: number) => number;

export const NO_BACKOFF: Backoff = (lastWaitMs) => lastWaitMs;

/** Each wait is half as long again as the last, up to a limit. A first wait above the limit stays as it is. */
const DEFAULT_BACKOFF: Backoff = (lastWaitMs) => Math.max(lastWaitMs, Math.min(lastWaitMs * 1.5, LONGEST_WAIT_MS));

interface Repetition {
  readonly run: () => void;
  readonly backoff: Backoff;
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

  /** Calls `run` after `waitMs`, and then after each wait that `backoff` gives, until it is cancelled. */
  repeat(run: () => void, waitMs = FIRST_WAIT_MS, backoff = DEFAULT_BACKOFF): Cancel {
    const repetition = { run, backoff, waitMs, dueMs: this.#clock.nowMs() + waitMs };
    if (!this.#closed) {
      this.#repetitions.add(repetition);
      this.#stopTick ??= this.#clock.every(TICK_MS, () => this.#tick());
    }
    return () => void this.#repetitions.delete(repetition);
  }

  /** Like `repeat`, but also calls `run` at once. */
  start(run: () => void, waitMs = FIRST_WAIT_MS, backoff = DEFAULT_BACKOFF): Cancel {
    if (!this.#closed) run();
    return this.repeat(run, waitMs, backoff);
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
      repetition.waitMs = repetition.backoff(repetition.waitMs);
      repetition.dueMs = nowMs + repetition.waitMs;
      repetition.run();
    }
  }
}
