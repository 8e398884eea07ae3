// Casts the votes of an incarnation that has begun. Each vote goes straight to the acceptors, in an instance of its own
// in the shard's pool, and the acceptors report the other participants' votes directly.

import type { InstanceConsensus, Leadership } from '../../consensus/consensus.js';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import { Fences } from '../fences.js';
import { isCongested, MAX_PART_BYTES, TOO_MANY_PARTICIPANTS } from '../limits.js';
import type { OnOutcome, Participant } from '../log-service.js';
import { Chain } from './chain.js';
import type { Pool } from './pool.js';
import { ADDRESS_BYTES, NO_UPDATES, type ParticipantAddress, POOL_RECORD_OVERHEAD_BYTES } from './records.js';
import { ReservedInstances } from './reserved-instances.js';
import { VoteLookup } from './vote-lookup.js';

/** A multi-shard vote, from the call of `vote` until its outcome. */
interface MultiShardVote {
  readonly transaction: string;
  readonly sequence: number;
  readonly others: readonly ParticipantAddress[];
  readonly learners: readonly NodeId[];
  /**
   * Empty if the updates are too large for the vote's own instance. They then go ahead of the vote, as body links of
   * the chain.
   */
  readonly updates: Uint8Array;
  readonly decided: OnOutcome;
  instance: number;
  /**
   * Whether `instance` is still unused, a forwarding record to it is being decided, or something has been proposed in
   * it.
   */
  reservation: 'held' | 'moving' | 'used';
  /** Whether the vote's body, and every single-shard vote cast before it, are decided. */
  ready: boolean;
  /**
   * The outcome needs two things: this vote's decision, and the verdict on the others. This counts those still awaited.
   */
  missing: number;
  lookup?: VoteLookup;
}

export interface VoterContext {
  readonly runtime: Runtime;
  readonly consensus: InstanceConsensus;
  readonly leadership: Leadership;
  readonly pool: Pool;
  readonly shard: number;
  readonly incarnation: number;
  /** Is called when the shard's state may no longer agree with the log. The callee must close this voter. */
  readonly giveUp: (reason: string) => void;
}

export class PoolVoter {
  readonly reserved: ReservedInstances;
  readonly #context: VoterContext;
  readonly #maxPartBytes: number;
  readonly #fences = new Fences();
  readonly #chain: Chain;
  readonly #undecided = new Map<string, MultiShardVote>();
  /** The votes that are cast and not yet proposed. */
  readonly #unproposed = new Set<MultiShardVote>();
  #sequence = 0;
  /** How many fences are covered by a link or a barrier that has been sent. */
  #fencesSent = 0;
  #flushing = false;
  #closed = false;

  constructor(context: VoterContext) {
    const { runtime, consensus, pool, incarnation, giveUp } = context;
    this.#context = context;
    this.#maxPartBytes = Math.min(consensus.maxValueBytes, MAX_PART_BYTES) - POOL_RECORD_OVERHEAD_BYTES;
    const onBroken = (): void => giveUp('the instance of a single-shard vote was closed');
    this.#chain = new Chain(pool, incarnation, this.#maxPartBytes, this.#fences, onBroken);
    this.reserved = new ReservedInstances(runtime, pool, () => this.#unproposed.size);
  }

  get congested(): boolean {
    return isCongested(this.#chain.length + this.#fences.waiting + this.#undecided.size, this.#chain.sizeBytes);
  }

  voteSingleShard(updates: Uint8Array, committed: () => void): void {
    this.#context.runtime.meter.count('log_votes');
    this.#chain.add('lone', this.#sequence++, updates, committed);
    this.#flushSoon();
  }

  release(transaction: string): void {
    const instance = this.reserved.take(transaction);
    if (instance !== undefined) this.#context.pool.closeInstance(instance);
  }

  vote(transaction: string, participants: readonly Participant[], updates: Uint8Array, decided: OnOutcome): void {
    invariant(!this.#undecided.has(transaction), 'a shard votes once in a transaction');
    const { runtime, pool, shard, incarnation } = this.#context;
    runtime.meter.count('log_votes');
    const own = participants.find((participant) => participant.shard === shard);
    const rest = participants.filter((participant) => participant !== own);
    const learners = [...new Set(rest.map(({ node }) => node))];
    const roomBytes = this.#maxPartBytes - Buffer.byteLength(transaction) - rest.length * ADDRESS_BYTES;
    if (roomBytes < 0) runtime.logger.warn({ participants: participants.length }, TOO_MANY_PARTICIPANTS);
    const instance = this.reserved.take(transaction);
    if (instance === undefined || own?.ticket !== instance || own.incarnation !== incarnation || roomBytes < 0) {
      if (instance !== undefined) pool.closeInstance(instance, learners);
      runtime.clock.defer(() => {
        if (!this.#closed) decided('abort');
      });
      return;
    }
    const fits = updates.length <= roomBytes;
    const vote: MultiShardVote = {
      transaction,
      sequence: this.#sequence++,
      others: rest.map((other) => [other.shard, other.incarnation, other.ticket]),
      learners,
      updates: fits ? updates : NO_UPDATES,
      decided,
      instance,
      reservation: 'held',
      ready: false,
      missing: 1,
    };
    this.#undecided.set(transaction, vote);
    this.#unproposed.add(vote);
    if (rest.length > 0) this.#lookUpOthers(vote);
    this.whenDependenciesCount(vote.sequence, fits ? NO_UPDATES : updates, () => {
      vote.ready = true;
      this.#useReservation(vote);
    });
    this.#flushSoon();
  }

  /**
   * Rule 4: delays a multi-shard vote until the links before it are decided. Other shards cannot see a gap in this
   * pool's chain, so they must never see a vote that such a gap could void.
   */
  whenDependenciesCount(sequence: number, body: Uint8Array, done: () => void): void {
    this.#chain.add('body', sequence, body, done);
  }

  suspect(transaction: string): void {
    this.#undecided.get(transaction)?.lookup?.suspect();
  }

  fence(done: () => void): void {
    this.#fences.raise(done);
    this.#flushSoon();
  }

  /** Call this whenever an instance of the pool has been decided. */
  advance(): void {
    this.#chain.report();
    if (this.#chain.length > 0) this.#flushSoon();
  }

  close(): void {
    this.#closed = true;
    this.#chain.clear();
    this.#fences.clear();
    this.reserved.clear();
    for (const vote of this.#undecided.values()) vote.lookup?.cancel();
    this.#undecided.clear();
    this.#unproposed.clear();
  }

  #flushSoon(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    this.#context.runtime.clock.defer(this.#flush);
  }

  // A link that is proposed after a fence was raised also confirms that fence. A successor that had begun by then would
  // have closed the link's instance, and the link would not be decided.
  readonly #flush = (): void => {
    this.#flushing = false;
    if (this.#closed) return;
    const fences = this.#fences.raised;
    if (!this.#chain.extend() && fences > this.#fencesSent) {
      this.#context.leadership.barrier(() => this.#fences.confirm(fences));
    }
    this.#fencesSent = fences;
    this.#chain.report();
    this.reserved.closeFarBehind();
    if (this.#chain.isBlocked) for (const vote of this.#unproposed) this.#moveIfFarBehind(vote);
  };

  #lookUpOthers(vote: MultiShardVote): void {
    const { runtime, consensus, shard, giveUp } = this.#context;
    const request = { transaction: vote.transaction, shard, reserved: vote.instance, others: vote.others };
    vote.missing++;
    vote.lookup = new VoteLookup(runtime, consensus, request, (verdict) => {
      if (verdict === 'forgotten') giveUp('the log has forgotten an outcome that this incarnation never heard');
      else this.#count(vote, verdict === 'commit');
    });
  }

  /**
   * Proposes the vote in its reserved instance once it is ready, or closes the instance if the transaction has aborted.
   */
  #useReservation(vote: MultiShardVote): void {
    if (vote.reservation !== 'held' || this.#closed) return;
    const { pool, incarnation } = this.#context;
    const { instance, sequence, transaction, others, updates, learners } = vote;
    const aborted = this.#undecided.get(transaction) !== vote;
    if (!aborted && !vote.ready) return;
    vote.reservation = 'used';
    this.#unproposed.delete(vote);
    if (aborted) {
      pool.closeInstance(instance, learners);
      return;
    }
    const counted = (won: boolean): void => this.#count(vote, won);
    pool.propose(instance, ['vote', incarnation, sequence, transaction, pool.next, others, updates], counted, learners);
  }

  // Breaks a cycle: a vote waits for earlier links, those wait for room in the window, and the window waits for the
  // vote's reserved instance. The vote frees that instance by writing a forwarding record there, which points to a
  // fresh one. It does so as often as needed, so a vote of any size gets through.
  #moveIfFarBehind(vote: MultiShardVote): void {
    const { runtime, pool, incarnation } = this.#context;
    const from = vote.instance;
    if (vote.reservation !== 'held' || !pool.isFarBehind(from) || !pool.hasRoomToMove(from)) return;
    runtime.meter.count('log_moved_votes');
    vote.reservation = 'moving';
    vote.instance = pool.allocate();
    const moved = (won: boolean): void => {
      vote.reservation = 'held';
      if (!won) this.#count(vote, false);
      this.#useReservation(vote);
    };
    pool.propose(from, ['moved', incarnation, vote.sequence, vote.transaction, vote.instance], moved, vote.learners);
  }

  #count(vote: MultiShardVote, isCommit: boolean): void {
    if (this.#undecided.get(vote.transaction) !== vote || (isCommit && --vote.missing > 0)) return;
    this.#undecided.delete(vote.transaction);
    vote.lookup?.cancel();
    this.#useReservation(vote);
    vote.decided(isCommit ? 'commit' : 'abort');
  }
}
