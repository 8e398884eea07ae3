import { SprintError } from '../../runtime/sprint-error.js';
import { clearTimeout, setTimeout } from '../../runtime/timers.js';

/** Lets one holder go at a time, in order of arrival. */
export class Turns {
  #last: Promise<void> = Promise.resolve();

  /** Gives the function that ends the turn. */
  take(timeoutMs: number, of: string): Promise<() => void> {
    const ahead = this.#last;
    return new Promise((resolve, reject) => {
      this.#last = new Promise((end) => {
        let waiting = true;
        const timer = setTimeout(() => {
          waiting = false;
          reject(new SprintError('TIMEOUT', `Waited ${timeoutMs} ms for an earlier ${of} to end. Do not nest them.`));
        }, timeoutMs);
        ahead.then(() => {
          clearTimeout(timer);
          if (waiting) resolve(end);
          else end();
        });
      });
    });
  }
}
