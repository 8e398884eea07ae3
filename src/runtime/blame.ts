// A request that takes its node down would follow its shard, and take down the next one too. So a node leaves word of
// the request that it is running, and the others refuse one that was running when its node died.

/** What stays the same when a transaction is sent again or rerun. Only the start of `client` does. */
export interface Suspect {
  readonly client: string;
  readonly ageMs: number;
}

/** A suspect in two numbers, which another thread can read: its age, and a digest of its Database's name. */
export type Mark = [ageMs: number, digest: number];

export interface Blame {
  /** The request is about to run. An `orphan` may have been under way on a node that died. */
  begin(suspect: Suspect, orphan: boolean): void;
  /** It has run, and the node has survived. */
  end(): void;
  isCulprit(suspect: Suspect): boolean;
  /** Takes the supervisor's list of culprits. */
  learn(culprits: readonly Mark[]): void;
}
