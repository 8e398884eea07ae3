// Orders the work of a process. Input comes first: messages, timers and disk results. Then come the jobs that were
// deferred until the input was handled. Last, the frames that all of this produced are sent.

import { performance, setImmediate } from '../timers.js';

/** How long the queue may run before it lets the event loop serve its timers and sockets. */
const SLICE_MS = 2;

type Job = () => void;

export interface WorkQueueOptions {
  /** Starts work in a microtask, which saves an embedded request a whole turn of the event loop. */
  readonly eager?: boolean;
  /** Receives any exception that a job throws. Without it, the exception is uncaught and ends the process. */
  readonly onError?: (error: unknown) => void;
}

export class WorkQueue {
  readonly #eager: boolean;
  readonly #onError: WorkQueueOptions['onError'];
  #input: Job[] = [];
  #deferred: Job[] = [];
  #last: Job[] = [];
  #jobsAdded = 0;
  #idleUntilMs = 0;
  #scheduled = false;
  #turnRequested = false;
  #sliceEndMs = 0;
  #sliceSpent = false;

  constructor({ eager = false, onError }: WorkQueueOptions = {}) {
    this.#eager = eager;
    this.#onError = onError;
  }

  push(job: Job): void {
    this.#input.push(job);
    this.#schedule();
  }

  /** Runs the job once no pushed job is left, or the time slice is used up. */
  defer(job: Job): void {
    this.#deferred.push(job);
    this.#schedule();
  }

  /** Runs the job just before the event loop gets control back. */
  last(job: Job): void {
    this.#last.push(job);
    this.#schedule();
  }

  /**
   * Tells `answer` whether the process has no other work. Finding out takes a turn of the event loop, in which waiting
   * input is delivered. So after an idle turn, the queue assumes for one time slice that no new input has come.
   */
  askIfIdle(answer: (idle: boolean) => void): void {
    if (performance.now() < this.#idleUntilMs) {
      answer(this.#input.length + this.#deferred.length + this.#last.length === 0);
      return;
    }
    const jobsAdded = this.#jobsAdded;
    setImmediate(() => {
      const idle = this.#jobsAdded === jobsAdded && !this.#scheduled;
      if (idle) this.#idleUntilMs = performance.now() + SLICE_MS;
      answer(idle);
    });
  }

  #schedule(): void {
    this.#jobsAdded++;
    if (this.#scheduled) return;
    this.#scheduled = true;
    // Once the slice is spent, wait for a real turn. A caller that awaits one request after another would otherwise
    // never leave the microtask queue.
    if (this.#eager && !this.#sliceSpent) void Promise.resolve().then(this.#drain);
    this.#requestTurn();
  }

  #requestTurn(): void {
    if (this.#turnRequested) return;
    this.#turnRequested = true;
    this.#sliceEndMs = performance.now() + SLICE_MS;
    setImmediate(this.#onTurn);
  }

  readonly #onTurn = (): void => {
    this.#turnRequested = false;
    this.#sliceSpent = false;
    if (!this.#scheduled) return;
    this.#sliceEndMs = performance.now() + SLICE_MS;
    this.#drain();
  };

  readonly #drain = (): void => {
    do {
      if (this.#input.length > 0) {
        const jobs = this.#input;
        this.#input = [];
        this.#runAll(jobs);
      }
      this.#sliceSpent = performance.now() > this.#sliceEndMs;
      if (this.#deferred.length > 0 && (this.#input.length === 0 || this.#sliceSpent)) {
        const jobs = this.#deferred;
        this.#deferred = [];
        this.#runAll(jobs);
        this.#sliceSpent = performance.now() > this.#sliceEndMs;
      }
    } while (!this.#sliceSpent && this.#input.length + this.#deferred.length > 0);

    if (this.#last.length > 0) this.#runAll(this.#last.splice(0));
    this.#scheduled = this.#input.length + this.#deferred.length + this.#last.length > 0;
    if (this.#scheduled) this.#requestTurn();
  };

  #runAll(jobs: readonly Job[]): void {
    for (const job of jobs) {
      try {
        job();
      } catch (error) {
        if (!this.#onError) throw error;
        this.#onError(error);
      }
    }
  }
}
