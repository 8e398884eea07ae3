// A lane is a client name that runs one transaction at a time, so a shard need remember only each
// lane's latest. The number of lanes bounds what is in flight; the rest wait their turn here.

import type { Cancel, Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';

const MAX_WAITING = 1_000_000;

interface Waiter {
  readonly grant: (lane: string) => void;
  /** Undefined once it has given up. */
  stopTimer: Cancel | undefined;
}

export class Lanes {
  readonly #clock: Clock;
  readonly #prefix: string;
  readonly #limit: number;
  readonly #free: string[] = [];
  #waiters: Waiter[] = [];
  #head = 0;
  #taken = 0;
  #made = 0;

  constructor(clock: Clock, prefix: string, limit: number) {
    this.#clock = clock;
    this.#prefix = prefix;
    this.#limit = limit;
  }

  take(): string | undefined {
    if (this.#taken === this.#limit) return undefined;
    this.#taken++;
    return this.#free.pop() ?? this.#make();
  }

  /** For when `take` gave none. */
  wait(deadlineMs: number): Promise<string> {
    return new Promise((grant, reject) => {
      if (this.#waiters.length - this.#head >= MAX_WAITING) {
        throw new SprintError('LIMIT', `${MAX_WAITING} requests are waiting their turn. Send fewer at once.`);
      }
      const waiter: Waiter = {
        grant,
        stopTimer: this.#clock.after(deadlineMs - this.#clock.nowMs(), () => {
          waiter.stopTimer = undefined;
          const cause = `The deadline passed behind ${this.#limit} other requests.`;
          reject(new SprintError('TIMEOUT', `${cause} Send fewer at once, or raise timeoutMs.`));
        }),
      };
      this.#waiters.push(waiter);
    });
  }

  /** A lane whose transaction has no known outcome is never used again: that would tell shards to forget it. */
  give(lane: string, outcomeKnown: boolean): void {
    const next = outcomeKnown ? lane : this.#make();
    for (let waiter = this.#shift(); waiter !== undefined; waiter = this.#shift()) {
      if (waiter.stopTimer === undefined) continue;
      waiter.stopTimer();
      waiter.grant(next);
      return;
    }
    this.#taken--;
    this.#free.push(next);
  }

  #shift(): Waiter | undefined {
    const waiter = this.#waiters[this.#head];
    if (waiter !== undefined && ++this.#head * 2 >= this.#waiters.length) {
      this.#waiters = this.#waiters.slice(this.#head);
      this.#head = 0;
    }
    return waiter;
  }

  #make(): string {
    return `${this.#prefix}${(this.#made++).toString(36)}`;
  }
}
