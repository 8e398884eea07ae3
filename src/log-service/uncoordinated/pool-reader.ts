// Feeds a follower's replay from the shard's pool, and finds the outcomes of its votes in the pools of
// the other participants.

import type { Decided, InstanceConsensus } from '../../consensus/consensus.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { UPDATE_PAGE_BYTES } from '../limits.js';
import type { Position } from '../log-service.js';
import type { FetchResult, ReplaySource } from '../paged-stream.js';
import { readOrHalt } from '../stored-format.js';
import { type OpenVote, PoolReplay } from './pool-replay.js';
import { decodeRecord, poolName } from './records.js';
import { VoteLookup } from './vote-lookup.js';

/** A fetch waits this long for outcomes. One that takes longer is probably not decided yet. */
const OUTCOME_WAIT_MS = 50;
const MAX_STUCK_BYTES = 4 * UPDATE_PAGE_BYTES;

export class PoolReader implements ReplaySource {
  readonly replay: PoolReplay;
  readonly #runtime: Runtime;
  readonly #consensus: InstanceConsensus;
  readonly #shard: number;
  readonly #begunHere: () => number;
  /** Each with the incarnation that voted. */
  readonly #lookups = new Map<VoteLookup, number>();
  #forgotten = false;
  #cancelStep: Cancel | undefined;
  #finishFetch: (() => void) | undefined;

  /** `begunHere` gives the shard's latest incarnation on this node, whose claim may be far ahead in the pool. */
  constructor(
    runtime: Runtime,
    consensus: InstanceConsensus,
    shard: number,
    after: Position | undefined,
    begunHere: () => number,
  ) {
    this.#runtime = runtime;
    this.#consensus = consensus;
    this.#shard = shard;
    this.#begunHere = begunHere;
    this.replay = new PoolReplay(shard, after, (vote) => this.#lookUpOthers(vote));
  }

  fetch(done: (fetched: FetchResult) => void): Cancel {
    if (this.#isStuck) {
      // It may take this shard's next incarnation to end the wait, and only a follower at the end starts one.
      this.#awaitOutcomes('more', (fetched) => done(fetched === 'more' && this.#isStuck ? 'end' : fetched));
    } else {
      this.#cancelStep = this.#consensus.read(poolName(this.#shard), this.replay.next, (page) => {
        const fetched = page.type === 'decided' ? readOrHalt(this.#runtime, () => this.#apply(page)) : page.type;
        if (fetched === 'truncated' || this.#forgotten) done('truncated');
        else if (fetched !== undefined && this.#lookups.size === 0) done(fetched);
        else if (fetched !== undefined) this.#awaitOutcomes(fetched, done);
      });
    }
    return () => this.#endStep();
  }

  close(): void {
    for (const lookup of this.#lookups.keys()) lookup.cancel();
    this.#lookups.clear();
  }

  get #isStuck(): boolean {
    return this.replay.stuckBytes > MAX_STUCK_BYTES;
  }

  #apply({ values, more }: Decided): FetchResult {
    for (const value of values) this.replay.apply(decodeRecord(value));
    return more ? 'more' : 'end';
  }

  #lookUpOthers(vote: OpenVote): void {
    const lookup = new VoteLookup(this.#runtime, this.#consensus, { ...vote, overdue: true }, (verdict) => {
      this.#lookups.delete(lookup);
      if (verdict === 'forgotten') this.#forgotten = true;
      else vote.conclude(verdict);
      if (this.#lookups.size === 0) this.#finishFetch?.();
    });
    this.#lookups.set(lookup, vote.incarnation);
  }

  #awaitOutcomes(fetched: FetchResult, done: (fetched: FetchResult) => void): void {
    // Rule 6: nobody else will suspect on behalf of an incarnation that has been replaced.
    const latest = Math.max(this.replay.claimed, this.#begunHere());
    for (const [lookup, incarnation] of this.#lookups) if (incarnation < latest) lookup.suspect();
    this.#finishFetch = () => {
      this.#endStep();
      done(this.#forgotten ? 'truncated' : fetched);
    };
    this.#cancelStep = this.#runtime.clock.after(OUTCOME_WAIT_MS, this.#finishFetch);
  }

  #endStep(): void {
    this.#cancelStep?.();
    this.#finishFetch = undefined;
  }
}
