// The Consensus seam: named logs of numbered instances, each of which decides opaque bytes once.
// It knows nothing of transactions. Instances count from 0. Every request is repeated until it is
// answered or cancelled, and no callback runs before its call has returned.

import type { NodeId } from '../runtime/network.js';
import type { Cancel } from '../runtime/runtime.js';

/** What an instance decides when a new leader fills a gap. */
export const NO_VALUE: Uint8Array = new Uint8Array(0);

/** Instances below `floor` are forgotten. `snapshot` is what was given to `truncate` with that floor. */
export interface Truncated {
  readonly type: 'truncated';
  readonly floor: number;
  readonly snapshot: Uint8Array;
}

/** Consecutive decided values from the instance asked for: about a megabyte at most, and maybe none. */
export interface Decided {
  readonly type: 'decided';
  readonly values: readonly Uint8Array[];
  /** The page was full, so more is probably decided. Its size does not tell: engines page differently. */
  readonly more: boolean;
}

export interface LeaderEvents {
  /**
   * Every instance below `next` is decided, and no earlier leader can decide one from `next` on. What one
   * had proposed there can still come to light, through `recoverInstance` or a later leader, until that instance is decided.
   */
  elected(next: number): void;
  /**
   * Once for each instance proposed, in any order. After a `recoverInstance` the value may be another's, or none.
   * `ownRound`: this leader's round decided it, so the proposal has also done the work of a `barrier`.
   */
  decided(instance: number, value: Uint8Array, ownRound: boolean): void;
  /** Another has taken the lead. No event follows, and what was in flight may or may not be decided. */
  deposed(): void;
}

/** The right to propose in a log without a phase 1 for each instance. */
export interface Leadership {
  /**
   * After `elected`, once for an instance, in any order. The caller bounds what is in flight.
   * `learners` hear of the decision straight from the acceptors: see `learn`. With `headBytes`, they may
   * hear only that much of the value.
   */
  propose(instance: number, value: Uint8Array, learners?: readonly NodeId[], headBytes?: number): void;
  /** The read barrier: `done` runs if no later leader had been elected when it was called. Writes nothing. */
  barrier(done: () => void): void;
  resign(): void;
}

export interface Consensus {
  /** The largest value that an instance can hold. */
  readonly maxValueBytes: number;
  /** Takes the lead of a log from whoever has it. */
  lead(log: string, events: LeaderEvents): Leadership;
  /** Reads what is known to be decided. It may lag, but a reader that keeps asking gets every decision. */
  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel;
  /** Forgets the instances below `floor`, all decided, and refuses proposals there. A floor only rises. */
  truncate(log: string, floor: number, snapshot: Uint8Array, done: () => void): Cancel;
  /** About how many bytes all logs hold above their floors. */
  retainedBytes(done: (bytes: number) => void): Cancel;
  /** Why nothing can be decided at present, if that is known. */
  readonly trouble: string | undefined;
  close(): void;
}

/** An engine with acceptors of its own also lets anyone act in a single instance. */
export interface InstanceConsensus extends Consensus {
  /**
   * Waits for one instance to decide. Takes no extra step if this node was among the proposal's learners.
   * `overdue`: it was probably decided long ago, so the acceptors are asked at once.
   */
  learn(log: string, instance: number, done: (value: Uint8Array | Truncated) => void, overdue?: boolean): Cancel;
  /** Proposes in one instance with a higher round, without deposing the leader, and tells what it decided. */
  recoverInstance(
    log: string,
    instance: number,
    value: Uint8Array,
    done: (value: Uint8Array | Truncated) => void,
  ): Cancel;
}

/** Elects one of the coordinator nodes. Two may believe that they lead: only progress depends on it. */
export interface LeaderOracle {
  readonly leader: NodeId | undefined;
  onChange(listener: (leader: NodeId | undefined) => void): Cancel;
  /** Stops standing for election, and lets another take over at once. */
  abdicate(): void;
  close(): void;
}
