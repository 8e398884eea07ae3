// Feeds a follower's replay from the shard's pool, and looks up the outcomes of its multi-shard votes in the pools of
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

/** A fetch waits this long for outcomes. An outcome that takes longer has probably not been decided yet. */
const OUTCOME_WAIT_MS = 50;
const MAX_STUCK_BYTES = 4 * UPDATE_PAGE_BYTES;

export class PoolReader implements ReplaySource {
  readonly replay: PoolReplay;
  readonly #runtime: Runtime;
  readonly #consensus: InstanceConsensus;
  readonly #shard: number;
  readonly #begunHere: () => number;
  /** The lookups in progress, each with the incarnation that cast the vote. */
  readonly #lookups = new Map<VoteLookup, number>();
  #forgotten = false;
  #cancelStep: Cancel | undefined;
  #finishFetch: (() => void) | undefined;

  /** `begunHere` returns the shard's latest incarnation on this node. Its claim may lie far ahead of the replay. */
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
      // Report the end of the log while the replay is stuck. Only the shard's next incarnation may be able to end the
      // wait, and a follower starts one only when it has reached the end.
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
    // Rule 6: a replaced incarnation can no longer suspect the missing votes of its transactions, so the follower does.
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
