// The interface of the log service, which makes the shards' votes durable, turns them into outcomes, and replays
// committed updates to a shard's next host. It is Algorithm 1 of the paper cited in docs/log-service.md: vote, outcome,
// incarnate and updates. A resource manager cannot tell which of the two implementations it has.
//
// The service repeats every request until it is answered or closed, and no callback runs before its call has returned.

import type { NodeId } from '../runtime/network.js';
import type { Cancel } from '../runtime/runtime.js';

export type TerminationMode = 'coordinated' | 'uncoordinated';

export type Outcome = 'commit' | 'abort';

export type OnOutcome = (outcome: Outcome) => void;

/** One shard of a transaction, as the commit request lists it. */
export interface Participant {
  readonly shard: number;
  readonly node: NodeId;
  /** The incarnation that ran the statements. A vote from any other incarnation does not count. */
  readonly incarnation: number;
  /** The instance that is reserved for the shard's vote, as `reserve` returned it. Messages use this name too. */
  readonly ticket: number;
}

export interface IncarnationEvents {
  /**
   * The log has recorded this incarnation. A shard's incarnation numbers are above 0 and rise, though not always by
   * one.
   */
  begun(incarnation: number): void;
  /**
   * A later incarnation exists, or another node has taken the lead of the log to begin one. This comes only after
   * `begun`, and no callback follows it.
   */
  replaced(): void;
}

/**
 * One period in which one resource manager serves a shard. Call nothing but `close` before `begun`.
 *
 * The incarnation's votes replay in the order in which they were cast. A vote counts only if every earlier single-shard
 * vote does, since it may have seen their effects. `updates` can be of any size. A `transaction` names one attempt: a
 * retry after an outcome uses another name.
 *
 * A vote's `dependency` is a transaction that this incarnation has voted on, and whose outcome it has not been told.
 * The vote commits only if that transaction does, and its commit is reported after the dependency's.
 */
export interface Incarnation {
  /** Whether a vote may have a dependency. If not, a shard has to keep a transaction's locks until its outcome. */
  readonly enforcesDependencies: boolean;
  /**
   * Votes commit as the only participant. Unless this incarnation is replaced, the `recorded` callbacks run in the
   * order of the votes. The vote has then committed or, if it has a dependency, will get that transaction's outcome.
   */
  voteSingleShard(updates: Uint8Array, recorded: () => void, dependency?: string): void;
  /**
   * Reserves an instance for a coming `vote`, so that the other participants know where to find it. Repeated calls
   * return the same instance while the reservation lasts. Returns undefined while there is no room. `expired` runs if
   * the log service cancels the reservation because it holds up later votes.
   */
  reserve(transaction: string, expired: () => void): number | undefined;
  /** Gives up the reservation: this shard will never vote commit for the transaction. */
  release(transaction: string): void;
  /**
   * Reorders the participants so that this shard's own log decides the transaction. Every vote must then give them in
   * that order. Without several logs that could decide, the order stays.
   */
  arrange?(participants: Participant[]): Participant[];
  /** Whether another log than this shard's decides a transaction with these participants. */
  isDecidedElsewhere?(participants: readonly Participant[]): boolean;
  /** Votes commit in a multi-shard transaction, at most once. If the reservation has expired, the outcome is abort. */
  vote(
    transaction: string,
    participants: readonly Participant[],
    updates: Uint8Array,
    decided: OnOutcome,
    dependency?: string,
  ): void;
  /**
   * After `vote`, votes abort for each participant whose vote is missing. A vote that the log records first still
   * counts.
   */
  suspect(transaction: string): void;
  /**
   * The read fence. `done` runs once every earlier single-shard vote is recorded, and a quorum has confirmed that no
   * later incarnation had begun at the time of the call. It writes nothing.
   */
  fence(done: () => void): void;
  /** Lets followers read the votes recorded so far without the usual delay. It is only a hint, and may be lost. */
  publish(): void;
  /** Whether a fence would pass at once. Only a process that is the whole quorum can know that. */
  readonly isFenced: boolean;
  /** Back-pressure: so much is waiting for the log that the shard should start no more work. */
  readonly congested: boolean;
  /** Whether the log has grown so large that writes are limited to the rate at which checkpoints truncate it. */
  readonly isThrottled: boolean;
  /** Why the log cannot decide at present, if that is known. */
  readonly trouble: string | undefined;
  close(): void;
}

/** A point in a shard's sequence of updates. Checkpoints store it, and only the log service interprets it. */
export type Position = Uint8Array;

export type UpdatePage =
  | {
      readonly type: 'updates';
      /**
       * The `updates` of committed votes, in replay order. They take a few megabytes at most, unless one vote is
       * larger.
       */
      readonly updates: readonly Uint8Array[];
      /** The position from which a new stream would continue after this page. It advances for an idle shard too. */
      readonly position: Position;
      /**
       * A number that orders a shard's positions, and never falls. A position with equal or higher progress needs no
       * part of the log that the other does not.
       */
      readonly progress: number;
      /** The stream has now delivered every update that any incarnation below this number will ever commit. */
      readonly completeBelow: number;
      /**
       * When the page was read, little or nothing more was decided, or the rest was waiting behind a vote with no
       * outcome.
       */
      readonly caughtUp: boolean;
    }
  /** The log no longer reaches back this far: start again from the latest checkpoint. */
  | { readonly type: 'truncated' };

export type Updates = Extract<UpdatePage, { type: 'updates' }>;

export interface UpdateStream {
  /** Reads the next page, without waiting for new votes. Only one read may be in progress. */
  read(done: (page: UpdatePage) => void): void;
  close(): void;
}

/** The next updates of one shard in a `JointStream`. They may be of any size. */
export interface JointPage {
  readonly updates: readonly Uint8Array[];
  /** The stream's state after those updates. It holds no updates itself, so it is cheap to keep. */
  readonly after: Updates;
}

/** The updates of all shards, from one pass over the log. */
export interface JointStream {
  /**
   * Gives a page for some of the shards, or for all once the stream has caught up. Only one read may be in progress.
   */
  read(done: (pages: ReadonlyMap<number, JointPage> | 'truncated') => void): Cancel;
  /** Leaves the shard out from now on. */
  drop(shard: number): void;
}

export interface LogService {
  /**
   * Replaces the shard's incarnation, and brings every transaction that predecessors voted on to an outcome. The first
   * incarnation of a shard that the log was not founded with adds that shard to the log, for good.
   */
  incarnate(shard: number, events: IncarnationEvents): Incarnation;
  /** Streams the shard's committed updates after a position, or from the beginning. */
  updates(shard: number, after: Position | undefined): UpdateStream;
  /**
   * Like `updates` for every shard at once, each after its own position. It exists only if all shards share one log.
   */
  updatesOfAll?(after: readonly (Position | undefined)[]): JointStream;
  /** About how many bytes the log holds. */
  retainedBytes(done: (bytes: number) => void): Cancel;
  /** How many shards need a checkpoint before the log can be truncated at these positions. */
  shardsAt(positions: readonly Position[]): number;
  /**
   * Discards the part of the log that no recovery needs. Each shard's position must be that of a checkpoint on a
   * quorum, and there must be as many as `shardsAt` says.
   */
  truncate(positions: readonly Position[], done: () => void): Cancel;
  close(): void;
}
