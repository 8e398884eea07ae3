// Finds out how the other participants of a transaction voted, by reading their reserved instances in their pools. A
// shard does this for the transactions that it has voted on, and a follower for those that it replays, so both reach
// the same verdict.

import { type InstanceConsensus, NO_VALUE, type Truncated } from '../../consensus/consensus.js';
import { isBytes } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Outcome } from '../log-service.js';
import { readOrHalt, restore } from '../stored-format.js';
import { decodeRecord, type ParticipantAddress, type PoolRecord, poolName } from './records.js';

/**
 * `commit` if all the others voted commit. `forgotten` if a vote was truncated after the asking shard's checkpoint
 * passed the transaction, so that only the checkpoint knows the outcome.
 */
export type Verdict = Outcome | 'forgotten';

export interface LookupRequest {
  readonly transaction: string;
  /** The shard that asks. `reserved` is the instance that it first reserved for the transaction. */
  readonly shard: number;
  readonly reserved: number;
  readonly others: readonly ParticipantAddress[];
  /** Set if the votes were cast long ago, so that no acceptor will report them unless it is asked. */
  readonly overdue?: boolean;
}

interface MissingVote {
  readonly address: ParticipantAddress;
  instance: number;
  cancel?: Cancel;
}

export class VoteLookup {
  readonly #runtime: Runtime;
  readonly #consensus: InstanceConsensus;
  readonly #request: LookupRequest;
  readonly #done: (verdict: Verdict) => void;
  readonly #missing: Set<MissingVote>;
  #suspecting = false;

  /** The request must list at least one other participant. */
  constructor(
    runtime: Runtime,
    consensus: InstanceConsensus,
    request: LookupRequest,
    done: (verdict: Verdict) => void,
  ) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#request = request;
    this.#done = done;
    this.#missing = new Set(request.others.map((address) => ({ address, instance: address[2] })));
    for (const vote of this.#missing) this.#fetch(vote);
  }

  /**
   * Rule 2: votes abort by proposing the empty value in the instance of each missing vote. A vote that got there first
   * stands.
   */
  suspect(): void {
    if (this.#suspecting) return;
    this.#suspecting = true;
    this.#runtime.meter.count('log_suspicions');
    for (const vote of this.#missing) this.#fetch(vote);
  }

  cancel(): void {
    for (const vote of this.#missing) vote.cancel?.();
    this.#missing.clear();
  }

  /** Rule 3: a record is the participant's vote only if it names this transaction and the incarnation that ran it. */
  isFor(record: PoolRecord | undefined, incarnation: number): boolean {
    return record?.[1] === incarnation && record[3] === this.#request.transaction;
  }

  #fetch(vote: MissingVote): void {
    vote.cancel?.();
    const pool = poolName(vote.address[0]);
    const found = (value: Uint8Array | Truncated): void => {
      const verdict = readOrHalt(this.#runtime, () => this.#interpret(vote, value));
      if (verdict === undefined) return;
      this.cancel();
      this.#done(verdict);
    };
    vote.cancel = this.#suspecting
      ? this.#consensus.recoverInstance(pool, vote.instance, NO_VALUE, found)
      : this.#consensus.learn(pool, vote.instance, found, this.#request.overdue);
  }

  #interpret(vote: MissingVote, value: Uint8Array | Truncated): Verdict | undefined {
    if (!isBytes(value)) {
      // The instance was truncated. Had the transaction committed, that pool would have kept its vote until our shard's
      // checkpoint passed our own vote. So unless the checkpoint has done so, the transaction aborted.
      const reached = restore<number[]>(value.snapshot, "A pool's snapshot")[this.#request.shard] ?? 0;
      return this.#request.reserved < reached ? 'forgotten' : 'abort';
    }
    const record = decodeRecord(value);
    if (!this.isFor(record, vote.address[1])) return 'abort';
    if (record?.[0] === 'moved') {
      vote.instance = record[4];
      this.#fetch(vote);
      return undefined;
    }
    this.#missing.delete(vote);
    return this.#missing.size === 0 ? 'commit' : undefined;
  }
}
