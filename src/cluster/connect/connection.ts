import type { ClientRuntime } from '../../runtime/runtime.js';
import type { SprintError } from '../../runtime/sprint-error.js';
import type { Topology } from '../topology.js';

/** A client's way to a database, whether embedded, simulated or on other machines. */
export interface Connection {
  readonly runtime: ClientRuntime;
  /** As configured when the connection was made. The directory knows of data nodes added since. */
  readonly topology: Topology;
  /**
   * Tells, once, of a failure that waiting will not mend: a refused token, another cluster at the
   * address, or an embedded node that has halted. A listener added later hears of it too.
   */
  onFailure(listener: (error: SprintError) => void): void;
  /** Afterwards nothing of this connection keeps the process alive. */
  close(): Promise<void>;
}

/** Keeps the promise of `onFailure`. */
export class FailureSignal {
  readonly #listeners: ((error: SprintError) => void)[] = [];
  #error: SprintError | undefined;

  listen(listener: (error: SprintError) => void): void {
    const error = this.#error;
    if (error) void Promise.resolve(error).then(listener);
    else this.#listeners.push(listener);
  }

  raise(error: SprintError): void {
    this.#error ??= error;
    for (const listener of this.#listeners.splice(0)) this.listen(listener);
  }
}
