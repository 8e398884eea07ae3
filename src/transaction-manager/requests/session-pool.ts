// A session is a client name under which one transaction runs at a time. It is the `client` of a request id. A shard
// therefore needs to remember only the latest result of each session. The size of the pool bounds the transactions in
// flight, and further transactions wait here in order of arrival.

import Denque from 'denque';
import { cancelled, checkSignal, onAbort } from '../../runtime/abort.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { ClusterClient } from './cluster-client.js';
import { errorOf } from './errors.js';
import { QUEUE_FULL } from './queue-budget.js';

interface Waiter {
  readonly bytes: number;
  readonly deadlineMs: number;
  /** Cleared when the waiter gives up, so that its request can be garbage collected. */
  grant: ((session: string) => void) | undefined;
  readonly stops: readonly Cancel[];
}

export class SessionPool {
  readonly #client: ClusterClient;
  readonly #prefix: string;
  readonly #limit: number;
  readonly #free: string[] = [];
  readonly #waiters = new Denque<Waiter>();
  #taken = 0;
  #made = 0;

  constructor(client: ClusterClient, prefix: string, limit: number) {
    this.#client = client;
    this.#prefix = prefix;
    this.#limit = limit;
  }

  /** Returns a free session, or undefined if all are in use. */
  take(): string | undefined {
    if (this.#taken === this.#limit) return undefined;
    this.#taken++;
    return this.#free.pop() ?? this.#make();
  }

  /** Waits for a session after `take` has failed. Meanwhile `bytes` are charged to the queue budget. */
  wait(deadlineMs: number, bytes: number, signal: AbortSignal | undefined): Promise<string> {
    const { clock, queueBudget } = this.#client;
    return new Promise((grant, reject) => {
      checkSignal(signal);
      if (!queueBudget.tryReserve(bytes)) throw errorOf(QUEUE_FULL);
      const giveUp = (error: SprintError): void => {
        for (const stop of stops) stop();
        waiter.grant = undefined;
        queueBudget.release(bytes);
        while (this.#waiters.length > 0 && this.#waiters.peekFront()?.grant === undefined) this.#waiters.shift();
        reject(error);
      };
      const stops = [
        clock.after(deadlineMs - clock.nowMs(), () => {
          const cause = `The deadline passed behind ${this.#limit} other requests.`;
          giveUp(new SprintError('TIMEOUT', `${cause} Send fewer at once, or raise timeoutMs.`));
        }),
        onAbort(signal, () => giveUp(cancelled(signal))),
      ];
      const waiter: Waiter = { bytes, deadlineMs, grant, stops };
      this.#waiters.push(waiter);
    });
  }

  /**
   * Returns a session to the pool. If its transaction's outcome is unknown, a new session replaces it: using the old
   * one again would tell the shards to forget that outcome, which `db.outcome` may still ask for.
   */
  release(session: string, outcomeKnown: boolean): void {
    const next = outcomeKnown ? session : this.#make();
    for (let waiter = this.#waiters.shift(); waiter !== undefined; waiter = this.#waiters.shift()) {
      // In a busy process the timer runs late. An overdue waiter is left to it, because a write that is sent after its
      // deadline may end with an unknown outcome, and one that is never sent cannot.
      if (waiter.grant === undefined || this.#client.clock.nowMs() >= waiter.deadlineMs) continue;
      this.#client.queueBudget.release(waiter.bytes);
      for (const stop of waiter.stops) stop();
      waiter.grant(next);
      return;
    }
    this.#taken--;
    this.#free.push(next);
  }

  #make(): string {
    return `${this.#prefix}${(this.#made++).toString(36)}`;
  }
}
