// Finds out from their pools how the other participants of a transaction voted. A shard does so for its
// open transactions, and a follower for those that it replays, so both come to the same verdict.

import { type InstanceConsensus, NO_VALUE, type Truncated } from '../../consensus/consensus.js';
import { isBytes } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Outcome } from '../log-service.js';
import { readOrHalt, restore } from '../stored-format.js';
import { decodeRecord, type PoolRecord, poolName, type Seat } from './records.js';

/** `commit` if all the others voted so. `forgotten` if only the asking shard's checkpoint can still tell. */
export type Verdict = Outcome | 'forgotten';

export interface Question {
  readonly transaction: string;
  /** Who asks, and the instance that it first named for the transaction. */
  readonly shard: number;
  readonly ticket: number;
  readonly others: readonly Seat[];
  /** The votes are in the past, so no acceptor will tell of them unasked. */
  readonly overdue?: boolean;
}

interface Lookup {
  readonly seat: Seat;
  instance: number;
  cancel?: Cancel;
}

export class Inquiry {
  readonly #runtime: Runtime;
  readonly #consensus: InstanceConsensus;
  readonly #question: Question;
  readonly #done: (verdict: Verdict) => void;
  readonly #missing: Set<Lookup>;
  #suspecting = false;

  /** There is at least one other participant. */
  constructor(runtime: Runtime, consensus: InstanceConsensus, question: Question, done: (verdict: Verdict) => void) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#question = question;
    this.#done = done;
    this.#missing = new Set(question.others.map((seat) => ({ seat, instance: seat[2] })));
    for (const lookup of this.#missing) this.#look(lookup);
  }

  /** Rule 2: proposes abort in the instances of the missing votes. A vote that got there first stands. */
  suspect(): void {
    if (this.#suspecting) return;
    this.#suspecting = true;
    this.#runtime.meter.count('log_suspicions');
    for (const lookup of this.#missing) this.#look(lookup);
  }

  cancel(): void {
    for (const lookup of this.#missing) lookup.cancel?.();
    this.#missing.clear();
  }

  /** Rule 3: only the incarnation that ran the transaction votes for it, and only where it said it would. */
  isFor(record: PoolRecord | undefined, incarnation: number): boolean {
    return record?.[1] === incarnation && record[3] === this.#question.transaction;
  }

  #look(lookup: Lookup): void {
    lookup.cancel?.();
    const pool = poolName(lookup.seat[0]);
    const found = (value: Uint8Array | Truncated): void => {
      const verdict = readOrHalt(this.#runtime, () => this.#judge(lookup, value));
      if (verdict === undefined) return;
      this.cancel();
      this.#done(verdict);
    };
    lookup.cancel = this.#suspecting
      ? this.#consensus.settle(pool, lookup.instance, NO_VALUE, found)
      : this.#consensus.learn(pool, lookup.instance, found, this.#question.overdue);
  }

  #judge(lookup: Lookup, value: Uint8Array | Truncated): Verdict | undefined {
    if (!isBytes(value)) {
      // Had the transaction committed, that pool would have kept its vote until our checkpoint passed ours.
      const reached = restore<number[]>(value.snapshot, "A pool's snapshot")[this.#question.shard] ?? 0;
      return this.#question.ticket < reached ? 'forgotten' : 'abort';
    }
    const record = decodeRecord(value);
    if (!this.isFor(record, lookup.seat[1])) return 'abort';
    if (record?.[0] === 'moved') {
      lookup.instance = record[4];
      this.#look(lookup);
      return undefined;
    }
    this.#missing.delete(lookup);
    return this.#missing.size === 0 ? 'commit' : undefined;
  }
}
