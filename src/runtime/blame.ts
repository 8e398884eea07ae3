// Protects the cluster from a poison request: one that crashes its node, and would crash the next node too when it
// followed its shard there. Each node reports which request it is running. The supervisor lists a request that was
// running when its node died as a culprit, and the other nodes refuse it.

/**
 * Identifies a transaction across resends and reruns. Its age stays the same, and so does the first part of `client`.
 */
export interface Suspect {
  readonly client: string;
  readonly ageMs: number;
}

/** A suspect as two numbers, so that another thread can read it: its age, and a digest of its Database's name. */
export type Mark = [ageMs: number, digest: number];

export interface Blame {
  /**
   * Notes that the request is about to run. An `orphan` is a request that may have been running on a node that died.
   */
  begin(suspect: Suspect, orphan: boolean): void;
  /** Notes that the request has run, and that the node survived it. */
  end(): void;
  isCulprit(suspect: Suspect): boolean;
  /** Receives the supervisor's list of culprits. */
  learn(culprits: readonly Mark[]): void;
}
