// The LogService seam, the paper's Algorithm 1: vote, outcome, incarnate, updates. A resource manager
// cannot tell which implementation it has. Every request is repeated until it is answered or closed,
// and no callback runs before its call has returned.

import type { NodeId } from '../runtime/network.js';
import type { Cancel } from '../runtime/runtime.js';

export type TerminationMode = 'coordinated' | 'uncoordinated';

export type Outcome = 'commit' | 'abort';

export type OnOutcome = (outcome: Outcome) => void;

/** A shard's part in a transaction, as the commit request lists it. */
export interface Participant {
  readonly shard: number;
  readonly node: NodeId;
  /** The incarnation that ran the statements. No other one's vote counts. */
  readonly incarnation: number;
  /** What that incarnation's `reserve` returned. */
  readonly ticket: number;
}

export interface IncarnationEvents {
  /** The log has recorded this incarnation. Numbers are above 0, and rise for a shard, not always by one. */
  begun(incarnation: number): void;
  /** A later incarnation exists, or the log has been taken for one. Only after `begun`. No callback follows. */
  replaced(): void;
}

/**
 * One life of a shard's resource manager. Its votes replay in the order in which they were cast.
 * A vote counts only if every earlier `voteSingleShard` does, since it may have seen their effects.
 * `updates` can be of any size. Nothing but `close` is called before `begun`.
 * A `transaction` names one attempt: after an outcome, a retry comes under another name.
 *
 * A vote's `dependency` is a transaction that this incarnation has voted on, and whose outcome it has not been told.
 * The vote commits only if that transaction does, and an outcome of commit is told after the dependency's.
 */
export interface Incarnation {
  /** Whether a vote may have a dependency. If not, a shard has to keep a transaction's locks until its outcome. */
  readonly enforcesDependencies: boolean;
  /**
   * Votes commit as the only participant. `recorded` runs, in order, unless this incarnation is replaced.
   * The vote has then committed, or else it shares the outcome of its dependency.
   */
  voteSingleShard(updates: Uint8Array, recorded: () => void, dependency?: string): void;
  /**
   * Names the place of a coming `vote`, and gives the same ticket while that place stays open.
   * Gives none while there is no room. `lapsed` runs if the log closes a place that fell behind.
   */
  reserve(transaction: string, expired: () => void): number | undefined;
  /** This shard will never vote commit for the transaction. */
  release(transaction: string): void;
  /** Votes commit, once, among several participants. With a lapsed ticket the outcome is abort. */
  vote(
    transaction: string,
    participants: readonly Participant[],
    updates: Uint8Array,
    decided: OnOutcome,
    dependency?: string,
  ): void;
  /** After `vote`: votes abort for the participants whose votes are missing. The first vote counts. */
  suspect(transaction: string): void;
  /**
   * The read fence. `done` runs once every earlier `voteSingleShard` is recorded, and a quorum has confirmed
   * that no later incarnation had begun when it was called. Writes nothing.
   */
  fence(done: () => void): void;
  /** A fence would have nothing to wait for at this moment. Only a process that is the whole quorum can know that. */
  readonly isFenced: boolean;
  /** Back-pressure: so much waits for the log that the shard should start no more work. */
  readonly congested: boolean;
  /** The log is crowded, so writes are held to the pace of the checkpoints. */
  readonly isThrottled: boolean;
  /** Why the log cannot decide at present, if that is known. */
  readonly trouble: string | undefined;
  close(): void;
}

/** A place in a shard's updates. Checkpoints store it; only the log service reads it. */
export type Position = Uint8Array;

export type UpdatePage =
  | {
      readonly type: 'updates';
      /** The `updates` of committed votes, in replay order. A few megabytes, or one large vote. */
      readonly updates: readonly Uint8Array[];
      /** Where a new stream would go on after this page. It advances for an idle shard too. */
      readonly position: Position;
      /** Never falls. Of two positions of a shard, the one with at least the other's progress needs no more log. */
      readonly progress: number;
      /** The stream has now given every update that an incarnation below this one will ever commit. */
      readonly completeBelow: number;
      /** Little or nothing more was decided when the page was read, or all of it waits behind an open vote. */
      readonly caughtUp: boolean;
    }
  /** The log no longer reaches back this far: start again from the latest checkpoint. */
  | { readonly type: 'truncated' };

export type Updates = Extract<UpdatePage, { type: 'updates' }>;

export interface UpdateStream {
  /** One read at a time. It answers without waiting for new votes. */
  read(done: (page: UpdatePage) => void): void;
  close(): void;
}

/** The next updates of one shard of a joint stream. They may be of any size. */
export interface JointPage {
  readonly updates: readonly Uint8Array[];
  /** What follows them. It holds no updates, so it is cheap to keep. */
  readonly after: Updates;
}

/** The updates of all shards, from one pass over the log. */
export interface JointStream {
  /** Gives a page for some of the shards, and for all when it has caught up. One read at a time. */
  read(done: (pages: ReadonlyMap<number, JointPage> | 'truncated') => void): Cancel;
  /** Leaves the shard out from now on. */
  drop(shard: number): void;
}

export interface LogService {
  /** Replaces the shard's incarnation, and brings every transaction that predecessors voted on to an outcome. */
  incarnate(shard: number, events: IncarnationEvents): Incarnation;
  /** The shard's committed updates after a position, or from its first. */
  updates(shard: number, after: Position | undefined): UpdateStream;
  /** Where all shards share one log: the same for every shard at once, each after its own position. */
  updatesOfAll?(after: readonly (Position | undefined)[]): JointStream;
  /** About how many bytes the log holds. */
  retainedBytes(done: (bytes: number) => void): Cancel;
  /** Forgets what no recovery needs, given each shard's position in a checkpoint that a quorum holds. */
  truncate(positions: readonly Position[], done: () => void): Cancel;
  close(): void;
}
