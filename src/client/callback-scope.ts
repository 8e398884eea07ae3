// Detects a Database being used inside the callback of one of its own transactions. Such a call would start a second
// transaction, which could wait for the first one's locks while the first waits for it.

import { AsyncLocalStorage } from 'node:async_hooks';
import { SprintError } from '../runtime/sprint-error.js';
import { TransactionHandle } from './transaction.js';

/** @internal */
export class CallbackScope {
  readonly #storage = new AsyncLocalStorage<TransactionHandle>();
  #running = 0;

  async run<Result>(handle: TransactionHandle, callback: () => Result | Promise<Result>): Promise<Result> {
    this.#running++;
    try {
      return await this.#storage.run(handle, callback);
    } finally {
      TransactionHandle.end(handle);
      // An enabled AsyncLocalStorage slows down every promise in the process.
      if (--this.#running === 0) this.#storage.disable();
    }
  }

  refuseInside(): void {
    const handle = this.#running === 0 ? undefined : this.#storage.getStore();
    if (handle === undefined || TransactionHandle.hasEnded(handle)) return;
    throw new SprintError(
      'MISUSE',
      'The database was used inside the callback of its own transaction or snapshot, where it could wait for itself. Use tx or view there, and nest with SAVEPOINT.',
    );
  }
}
