import { SprintError } from '../../runtime/sprint-error.js';
import { clearTimeout, setTimeout } from '../../runtime/timers.js';

/** A lock that has one holder at a time, and is granted in order of arrival. */
export class Mutex {
  #last: Promise<void> = Promise.resolve();

  /**
   * Waits for the lock, and returns the function that releases it. `holder` names what holds it, for the timeout error.
   */
  acquire(timeoutMs: number, holder: string): Promise<() => void> {
    const ahead = this.#last;
    return new Promise((resolve, reject) => {
      this.#last = new Promise((unlock) => {
        let waiting = true;
        const timer = setTimeout(() => {
          waiting = false;
          reject(
            new SprintError('TIMEOUT', `Waited ${timeoutMs} ms for an earlier ${holder} to end. Do not nest them.`),
          );
        }, timeoutMs);
        ahead.then(() => {
          clearTimeout(timer);
          if (waiting) resolve(unlock);
          else unlock();
        });
      });
    });
  }
}
