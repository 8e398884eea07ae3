// The interface to consensus, which Paxos and etcd both implement. A log is a named sequence of instances, numbered
// from 0, and each instance decides one value, once. Values are opaque bytes: consensus knows nothing of transactions.
//
// An engine repeats every request until it is answered or cancelled, and no callback runs before its call has returned.

import type { NodeId } from '../runtime/network.js';
import type { Cancel } from '../runtime/runtime.js';

/** The empty value, which a new leader proposes to fill a gap in the log. */
export const NO_VALUE: Uint8Array = new Uint8Array(0);

/** The instances below `floor` have been discarded. `snapshot` is what `truncate` was given with that floor. */
export interface Truncated {
  readonly type: 'truncated';
  readonly floor: number;
  readonly snapshot: Uint8Array;
}

/**
 * Consecutive decided values, from the instance that was asked for. They take about a megabyte at most, and may be
 * none.
 */
export interface Decided {
  readonly type: 'decided';
  readonly values: readonly Uint8Array[];
  /**
   * The page was full, so more is probably decided. Callers cannot tell that from its size, since engines page
   * differently.
   */
  readonly more: boolean;
}

export interface LeaderEvents {
  /**
   * This node now leads. Every instance below `next` is decided, and no earlier leader can decide an instance from
   * `next` on. Until such an instance is decided, `recoverInstance` or a later leader may still find and decide a value
   * that an earlier leader had proposed there.
   */
  elected(next: number): void;
  /**
   * Reports each proposed instance once, in any order. If somebody ran `recoverInstance` there, the value may be
   * another proposer's, or empty. `ownRound` means that this leader's own round decided the instance, which proves as
   * much as a `barrier` started at the time of the proposal.
   */
  decided(instance: number, value: Uint8Array, ownRound: boolean): void;
  /** Another node has taken the lead. No event follows, and the proposals in flight may or may not be decided. */
  deposed(): void;
}

/** The right to propose in a log without a phase 1 for each instance. */
export interface Leadership {
  /**
   * Proposes a value. Call it after `elected`, at most once for each instance, in any order. The caller must bound the
   * proposals in flight. The acceptors tell the nodes in `learners` of the decision directly (see `learn`), and with
   * `headBytes` may send them only that many bytes of the value.
   */
  propose(instance: number, value: Uint8Array, learners?: readonly NodeId[], headBytes?: number): void;
  /**
   * The read barrier: `done` runs only if no later leader had been elected at the time of the call. It writes nothing.
   */
  barrier(done: () => void): void;
  /**
   * Makes this leader's decisions readable on every node without delay. An engine that never delays them lacks this
   * method.
   */
  sendDecisionNotice?(): void;
  resign(): void;
}

export interface Consensus {
  /** The largest value that an instance can hold. */
  readonly maxValueBytes: number;
  /** Makes this node the leader of a log, and deposes the present one. */
  lead(log: string, events: LeaderEvents): Leadership;
  /** Reads decided values. The answer may lag behind the log, but a reader that keeps asking gets every decision. */
  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel;
  /**
   * Discards the instances below `floor`, which must all be decided, and refuses proposals there. A floor never falls.
   */
  truncate(log: string, floor: number, snapshot: Uint8Array, done: () => void): Cancel;
  /** About how many bytes all logs hold above their floors. */
  retainedBytes(done: (bytes: number) => void): Cancel;
  /** Why nothing can be decided at present, if that is known. */
  readonly trouble: string | undefined;
  close(): void;
}

/** An engine that also lets any node act in a single instance. Paxos does; etcd does not. */
export interface InstanceConsensus extends Consensus {
  /**
   * Waits until one instance is decided. If this node was among the proposal's learners, that costs no further message.
   * Pass `overdue` if the instance was probably decided long ago, so that the acceptors are asked at once.
   */
  learn(log: string, instance: number, done: (value: Uint8Array | Truncated) => void, overdue?: boolean): Cancel;
  /**
   * Forces a decision in one instance, by proposing `value` in a higher round. `done` gets the decided value, which may
   * be an earlier proposal. The log's leader is not deposed.
   */
  recoverInstance(
    log: string,
    instance: number,
    value: Uint8Array,
    done: (value: Uint8Array | Truncated) => void,
  ): Cancel;
}

/**
 * Names one coordinator node as the leader. Two nodes may both believe that they lead: safety does not depend on it.
 */
export interface LeaderOracle {
  readonly leader: NodeId | undefined;
  onChange(listener: (leader: NodeId | undefined) => void): Cancel;
  /** Stops standing for election, and lets another take over at once. */
  abdicate(): void;
  close(): void;
}
