import type { ClientRuntime } from '../runtime/runtime.js';
import type { SprintError } from '../runtime/sprint-error.js';
import type { Topology } from './topology.js';

/** A client's way to a database, whether embedded, simulated or on other machines. */
export interface Connection {
  readonly runtime: ClientRuntime;
  /** Read it at each use: its data nodes change when the cluster's do. */
  readonly topology: Topology;
  /**
   * Tells, once, of a failure that waiting will not mend: a refused token, another cluster at the
   * address, or an embedded node that has halted. A listener added later hears of it too.
   */
  onFailure(listener: (error: SprintError) => void): void;
  /** Afterwards nothing of this connection keeps the process alive. */
  close(): Promise<void>;
}
