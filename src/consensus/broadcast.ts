// The interface to a log that has no single proposer. Any node submits records without naming an instance, and every
// coordinator follows the decisions. Records are opaque bytes. An instance decides any number of them, joined end to
// end, so whoever reads the log must be able to tell where each record ends.
//
// No callback runs before its call has returned.

import type { Cancel } from '../runtime/runtime.js';
import type { Truncated } from './consensus.js';

export interface Submitter {
  /**
   * How many records of one source may be undecided at a time. With more, they would often be decided out of order.
   */
  readonly window: number;
  /**
   * Offers a record to the log. It may be lost, or decided more than once. Two records commute if both have keys and
   * the keys differ.
   */
  submit(record: Uint8Array, key?: number): void;
  /** `listener` runs when records take a new way to the log, so that those submitted before are probably lost. */
  onRerouted(listener: () => void): Cancel;
  close(): void;
}

export interface FollowerEvents {
  /** The next instance has decided these records. */
  decided(value: Uint8Array): void;
  /**
   * The next instance is still open, but is sure to hold this record. Its value will have the records that are reported
   * here in the same order, except for those that commute, and before any record without a key.
   */
  foreseen(record: Uint8Array): void;
  /** The next instance has been discarded. The events go on from the floor. */
  truncated(truncated: Truncated): void;
}

export interface LogFollower {
  /** Delivers the log from its beginning, without gaps. Call it once. */
  follow(events: FollowerEvents): void;
  /** `done` runs once every instance that had been decided at the time of the call is delivered. */
  frontier(done: () => void): void;
  /**
   * Has the instance that holds the foreseen records decided soon, since readers see only decided instances. It is
   * quickest if it is called on every coordinator.
   */
  publish(): void;
  /** Whether records can be decided now, as far as this node knows. */
  readonly isReady: boolean;
  /** Why the log uses classic rounds at present, if it has fallen back to them. */
  readonly fallback: string | undefined;
  close(): void;
}
