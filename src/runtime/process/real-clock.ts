// Implements `Clock` on the system's clock. Timers and the results of disk and thread work all reach a node through
// this class, so none of them calls back once it is stopped.

import type { Cancel, Clock } from '../runtime.js';
import { clearTimeout, performance, realTimeMs, setInterval, setTimeout } from '../timers.js';
import type { WorkQueue } from './work-queue.js';

/** Node runs a timer with a longer delay at once. */
const MAX_DELAY_MS = 2 ** 31 - 1;

export class RealClock implements Clock {
  readonly #queue: WorkQueue;
  readonly #keepAlive: boolean;
  readonly #mayBlock: boolean;
  readonly #timers = new Set<NodeJS.Timeout>();
  #stopped = false;

  /**
   * `keepAlive` says whether a pending timer keeps the process from exiting. `mayBlock` lets the thread wait for the
   * disk. Set it for a node that no other node could replace, since little is then lost by the wait.
   */
  constructor(queue: WorkQueue, { keepAlive = true, mayBlock = false } = {}) {
    this.#queue = queue;
    this.#keepAlive = keepAlive;
    this.#mayBlock = mayBlock;
  }

  nowMs(): number {
    return performance.now();
  }

  wallMs(): number {
    return realTimeMs();
  }

  after(delayMs: number, run: () => void): Cancel {
    const cancel = this.#start(setTimeout, delayMs, () => {
      cancel();
      run();
    });
    return cancel;
  }

  every(periodMs: number, run: () => void): Cancel {
    return this.#start(setInterval, periodMs, run);
  }

  defer(run: () => void): void {
    this.#queue.defer(() => this.#stopped || run());
  }

  /** Queues a callback that carries a result from outside, such as the end of a sync. */
  post(run: () => void): void {
    this.#queue.push(() => this.#stopped || run());
  }

  /**
   * Tells `answer`, at once or soon, whether the thread may block briefly on the disk. It may only if it has no other
   * work.
   */
  askToBlock(answer: (allowed: boolean) => void): void {
    if (this.#mayBlock) this.#queue.askIfIdle(answer);
    else answer(false);
  }

  stop(): void {
    this.#stopped = true;
    for (const timer of this.#timers) clearTimeout(timer);
    this.#timers.clear();
  }

  #start(set: (fire: () => void, delayMs: number) => NodeJS.Timeout, delayMs: number, run: () => void): Cancel {
    if (this.#stopped) return () => {};
    const runUnlessCancelled = (): unknown => this.#timers.has(timer) && run();
    // A timer fires through the queue, so that after a stall the heartbeats waiting in sockets are handled before the
    // timeout.
    const timer = set(() => this.#queue.push(runUnlessCancelled), Math.min(delayMs, MAX_DELAY_MS));
    if (!this.#keepAlive) timer.unref();
    this.#timers.add(timer);
    return () => {
      clearTimeout(timer);
      this.#timers.delete(timer);
    };
  }
}
