// A lane is a client name that runs one transaction at a time, so a shard need remember only each
// lane's latest. The number of lanes bounds what is in flight; the rest wait their turn here.

import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { type ClusterClient, errorOf } from './cluster-client.js';
import { NO_ROOM_TO_WAIT } from './queue-budget.js';

interface Waiter {
  readonly bytes: number;
  /** Undefined once it has given up, so that its request is no longer kept. */
  grant: ((lane: string) => void) | undefined;
  readonly stopTimer: Cancel;
}

export class Lanes {
  readonly #client: ClusterClient;
  readonly #prefix: string;
  readonly #limit: number;
  readonly #free: string[] = [];
  #waiters: Waiter[] = [];
  #head = 0;
  #taken = 0;
  #made = 0;

  constructor(client: ClusterClient, prefix: string, limit: number) {
    this.#client = client;
    this.#prefix = prefix;
    this.#limit = limit;
  }

  take(): string | undefined {
    if (this.#taken === this.#limit) return undefined;
    this.#taken++;
    return this.#free.pop() ?? this.#make();
  }

  /** For when `take` gave none. The request holds `bytes` while it waits. */
  wait(deadlineMs: number, bytes: number): Promise<string> {
    const { clock, waitingRoom } = this.#client;
    return new Promise((grant, reject) => {
      if (!waitingRoom.enter(bytes)) throw errorOf(NO_ROOM_TO_WAIT);
      const waiter: Waiter = {
        bytes,
        grant,
        stopTimer: clock.after(deadlineMs - clock.nowMs(), () => {
          waiter.grant = undefined;
          waitingRoom.leave(bytes);
          while (this.#waiters[this.#head] !== undefined && this.#waiters[this.#head]?.grant === undefined)
            this.#shift();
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
      if (waiter.grant === undefined) continue;
      this.#client.waitingRoom.leave(waiter.bytes);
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
