// The system's clock, and the one door through which callbacks reach a node: once it is stopped, none does.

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
   * `keepAlive` says whether a pending timer keeps the process from exiting. `mayBlock` is for a node that nobody
   * could stand in for, so that little is lost if its thread waits for the disk.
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

  /** Hands the node a result from outside. */
  post(run: () => void): void {
    this.#queue.push(() => this.#stopped || run());
  }

  /** Tells, at once or soon, whether the thread may wait briefly for the disk: only if it has nothing else to do. */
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
    // Through the queue, so that after a stall the heartbeats that wait in sockets are seen before the timeout is.
    const timer = set(() => this.#queue.push(runUnlessCancelled), Math.min(delayMs, MAX_DELAY_MS));
    if (!this.#keepAlive) timer.unref();
    this.#timers.add(timer);
    return () => {
      clearTimeout(timer);
      this.#timers.delete(timer);
    };
  }
}
