// What a Database needs from the cluster behind it. `embedded.ts`, `dial.ts` and the simulator each provide one.

import type { MessagePort } from 'node:worker_threads';
import type { NodeId } from '../../runtime/network.js';
import type { ClientRuntime } from '../../runtime/runtime.js';
import type { SprintError } from '../../runtime/sprint-error.js';
import type { Topology } from '../topology.js';

/** A client's connection to a cluster, whether that is embedded, simulated or on other machines. */
export interface ClusterConnection {
  readonly runtime: ClientRuntime;
  /** The topology as configured when the connection was made. Only the directory knows of data nodes added since. */
  readonly topology: Topology;
  /**
   * Reports, once, a failure that waiting cannot fix: a refused token, a different cluster at the address, or an
   * embedded node that has halted. A listener that is added after the failure is called too.
   */
  onFailure(listener: (error: SprintError) => void): void;
  /** Only an embedded database has this. It lets another thread be a client, through a `PortNetwork` on the port's other end. */
  admitThread?(name: NodeId, port: MessagePort): void;
  /** Once this resolves, nothing that belongs to the connection keeps the process alive. */
  close(): Promise<void>;
}

/** Implements `onFailure`: remembers the first error, and passes it to every listener once. */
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
