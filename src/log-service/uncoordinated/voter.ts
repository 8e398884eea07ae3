// What an incarnation does in its pool once it has begun: each vote goes straight to the acceptors in an
// instance of its own, and the other participants' votes are learned from them.

import type { InstanceConsensus, Leadership } from '../../consensus/consensus.js';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import { Fences } from '../fences.js';
import { isCongested, MAX_PART_BYTES, TOO_MANY_PARTICIPANTS } from '../limits.js';
import type { OnOutcome, Participant } from '../log-service.js';
import { Chain } from './chain.js';
import { Inquiry } from './inquiry.js';
import type { Pool } from './pool.js';
import { NO_UPDATES, RECORD_OVERHEAD_BYTES, SEAT_BYTES, type Seat } from './records.js';
import { Places } from './reserved-instances.js';

/** A vote among several shards, from `vote` until its outcome. */
interface SharedVote {
  readonly transaction: string;
  readonly sequence: number;
  readonly others: readonly Seat[];
  readonly learners: readonly NodeId[];
  /** Empty if they are too large for the vote's own instance, and go ahead of it in the chain. */
  readonly updates: Uint8Array;
  readonly decided: OnOutcome;
  instance: number;
  place: 'held' | 'moving' | 'used';
  /** Its body, and every lone vote before it, count. */
  ready: boolean;
  /** Of its own vote and the verdict on the others', how many are not yet known to be commit. */
  missing: number;
  inquiry?: Inquiry;
}

export interface VoterContext {
  readonly runtime: Runtime;
  readonly consensus: InstanceConsensus;
  readonly leadership: Leadership;
  readonly pool: Pool;
  readonly shard: number;
  readonly incarnation: number;
  /** The shard's state can no longer be squared with the log. It must close this voter. */
  readonly giveUp: (reason: string) => void;
}

export class Voter {
  readonly places: Places;
  readonly #context: VoterContext;
  readonly #maxPartBytes: number;
  readonly #fences = new Fences();
  readonly #chain: Chain;
  readonly #undecided = new Map<string, SharedVote>();
  /** The votes that are cast and not yet proposed. */
  readonly #holding = new Set<SharedVote>();
  #sequence = 0;
  /** The fences for which a link or a barrier has gone out. */
  #fencesSent = 0;
  #flushing = false;
  #closed = false;

  constructor(context: VoterContext) {
    const { runtime, consensus, pool, incarnation, giveUp } = context;
    this.#context = context;
    this.#maxPartBytes = Math.min(consensus.maxValueBytes, MAX_PART_BYTES) - RECORD_OVERHEAD_BYTES;
    const onBroken = (): void => giveUp('the instance of a single-shard vote was closed');
    this.#chain = new Chain(pool, incarnation, this.#maxPartBytes, this.#fences, onBroken);
    this.places = new Places(runtime, pool, () => this.#holding.size);
  }

  get congested(): boolean {
    return isCongested(this.#chain.length + this.#fences.waiting + this.#undecided.size, this.#chain.sizeBytes);
  }

  voteAlone(updates: Uint8Array, committed: () => void): void {
    this.#context.runtime.meter.count('log_votes');
    this.#chain.add('lone', this.#sequence++, updates, committed);
    this.#flushSoon();
  }

  release(transaction: string): void {
    const instance = this.places.take(transaction);
    if (instance !== undefined) this.#context.pool.closeInstance(instance);
  }

  vote(transaction: string, participants: readonly Participant[], updates: Uint8Array, decided: OnOutcome): void {
    invariant(!this.#undecided.has(transaction), 'a shard votes once in a transaction');
    const { runtime, pool, shard, incarnation } = this.#context;
    runtime.meter.count('log_votes');
    const own = participants.find((participant) => participant.shard === shard);
    const rest = participants.filter((participant) => participant !== own);
    const learners = [...new Set(rest.map(({ node }) => node))];
    const roomBytes = this.#maxPartBytes - Buffer.byteLength(transaction) - rest.length * SEAT_BYTES;
    if (roomBytes < 0) runtime.logger.warn({ participants: participants.length }, TOO_MANY_PARTICIPANTS);
    const instance = this.places.take(transaction);
    if (instance === undefined || own?.ticket !== instance || own.incarnation !== incarnation || roomBytes < 0) {
      if (instance !== undefined) pool.closeInstance(instance, learners);
      runtime.clock.defer(() => {
        if (!this.#closed) decided('abort');
      });
      return;
    }
    const fits = updates.length <= roomBytes;
    const vote: SharedVote = {
      transaction,
      sequence: this.#sequence++,
      others: rest.map((other) => [other.shard, other.incarnation, other.ticket]),
      learners,
      updates: fits ? updates : NO_UPDATES,
      decided,
      instance,
      place: 'held',
      ready: false,
      missing: 1,
    };
    this.#undecided.set(transaction, vote);
    this.#holding.add(vote);
    if (rest.length > 0) this.#inquire(vote);
    this.whenDependenciesCount(vote.sequence, fits ? NO_UPDATES : updates, () => {
      vote.ready = true;
      this.#usePlace(vote);
    });
    this.#flushSoon();
  }

  /** Rule 4: other shards cannot see a hole in this pool, so they must not see a vote that one could void. */
  whenDependenciesCount(sequence: number, body: Uint8Array, done: () => void): void {
    this.#chain.add('body', sequence, body, done);
  }

  suspect(transaction: string): void {
    this.#undecided.get(transaction)?.inquiry?.suspect();
  }

  fence(done: () => void): void {
    this.#fences.raise(done);
    this.#flushSoon();
  }

  /** An instance has been decided. */
  advance(): void {
    this.#chain.report();
    if (this.#chain.length > 0) this.#flushSoon();
  }

  close(): void {
    this.#closed = true;
    this.#chain.clear();
    this.#fences.clear();
    this.places.clear();
    for (const vote of this.#undecided.values()) vote.inquiry?.cancel();
    this.#undecided.clear();
    this.#holding.clear();
  }

  #flushSoon(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    this.#context.runtime.clock.defer(this.#flush);
  }

  // A link that is proposed after a fence was raised serves as its barrier: a successor that had begun by
  // then would have closed the link's instance.
  readonly #flush = (): void => {
    this.#flushing = false;
    if (this.#closed) return;
    const fences = this.#fences.raised;
    if (!this.#chain.extend() && fences > this.#fencesSent) {
      this.#context.leadership.barrier(() => this.#fences.confirm(fences));
    }
    this.#fencesSent = fences;
    this.#chain.report();
    this.places.closeFarBehind();
    if (this.#chain.isBlocked) for (const vote of this.#holding) this.#moveIfFarBehind(vote);
  };

  #inquire(vote: SharedVote): void {
    const { runtime, consensus, shard, giveUp } = this.#context;
    const question = { transaction: vote.transaction, shard, ticket: vote.instance, others: vote.others };
    vote.missing++;
    vote.inquiry = new Inquiry(runtime, consensus, question, (verdict) => {
      if (verdict === 'forgotten') giveUp('the log has forgotten an outcome that this incarnation never heard');
      else this.#count(vote, verdict === 'commit');
    });
  }

  #usePlace(vote: SharedVote): void {
    if (vote.place !== 'held' || this.#closed) return;
    const { pool, incarnation } = this.#context;
    const { instance, sequence, transaction, others, updates, learners } = vote;
    const aborted = this.#undecided.get(transaction) !== vote;
    if (!aborted && !vote.ready) return;
    vote.place = 'used';
    this.#holding.delete(vote);
    if (aborted) {
      pool.closeInstance(instance, learners);
      return;
    }
    const counted = (won: boolean): void => this.#count(vote, won);
    pool.propose(instance, ['vote', incarnation, sequence, transaction, pool.next, others, updates], counted, learners);
  }

  // A vote waits for links, which wait for the window, which waits for the vote's place. So the place
  // decides a pointer to a fresh one, as often as it takes, and a vote of any size gets through.
  #moveIfFarBehind(vote: SharedVote): void {
    const { runtime, pool, incarnation } = this.#context;
    const from = vote.instance;
    if (vote.place !== 'held' || !pool.isFarBehind(from) || !pool.hasRoomToMove(from)) return;
    runtime.meter.count('log_moved_votes');
    vote.place = 'moving';
    vote.instance = pool.name();
    const moved = (won: boolean): void => {
      vote.place = 'held';
      if (!won) this.#count(vote, false);
      this.#usePlace(vote);
    };
    pool.propose(from, ['moved', incarnation, vote.sequence, vote.transaction, vote.instance], moved, vote.learners);
  }

  #count(vote: SharedVote, isCommit: boolean): void {
    if (this.#undecided.get(vote.transaction) !== vote || (isCommit && --vote.missing > 0)) return;
    this.#undecided.delete(vote.transaction);
    vote.inquiry?.cancel();
    this.#usePlace(vote);
    vote.decided(isCommit ? 'commit' : 'abort');
  }
}
