// A shard's side of uncoordinated termination. To begin, the incarnation takes the lead of the shard's pool, has its
// claim decided, and closes the window of instances that its predecessor may have allocated. From then on it passes
// every call to a `PoolVoter`.

import type { InstanceConsensus, Leadership } from '../../consensus/consensus.js';
import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Incarnation, IncarnationEvents, OnOutcome, Participant } from '../log-service.js';
import { readOrHalt } from '../stored-format.js';
import type { Throttle } from '../throttle.js';
import { Pool } from './pool.js';
import { PoolVoter } from './pool-voter.js';
import { decodeRecord, poolName } from './records.js';

const RETRY_LEAD_MS = 100;

type State =
  | { readonly kind: 'pausing'; readonly cancel: Cancel }
  | { readonly kind: 'electing'; readonly leadership: Leadership }
  | { readonly kind: 'claiming'; readonly leadership: Leadership; readonly pool: Pool; claim: number; lost: boolean }
  | { readonly kind: 'serving'; readonly leadership: Leadership; readonly pool: Pool; readonly voter: PoolVoter }
  | { readonly kind: 'closed' };

export interface PoolContext {
  readonly runtime: Runtime;
  readonly consensus: InstanceConsensus;
  readonly shard: number;
  readonly window: number;
  readonly throttle?: Throttle | undefined;
}

export class PoolIncarnation implements Incarnation {
  /** Each participant computes an outcome from the votes alone. A dependency would make it read further pools. */
  readonly enforcesDependencies = false;
  readonly isFenced = false;
  readonly #context: PoolContext;
  readonly #events: IncarnationEvents;
  readonly #onClosed: () => void;
  #state: State;

  constructor(context: PoolContext, events: IncarnationEvents, onClosed: () => void) {
    this.#context = context;
    this.#events = events;
    this.#onClosed = onClosed;
    this.#state = this.#seekLeadership();
  }

  get congested(): boolean {
    return this.#state.kind === 'serving' && (this.#state.voter.congested || this.#context.throttle?.isSpent === true);
  }

  get isThrottled(): boolean {
    return this.#context.throttle?.isInForce === true;
  }

  get trouble(): string | undefined {
    return this.#context.consensus.trouble;
  }

  voteSingleShard(updates: Uint8Array, committed: () => void): void {
    this.#context.throttle?.spend(updates.length);
    this.#voter?.voteSingleShard(updates, committed);
  }

  reserve(transaction: string, expired: () => void): number | undefined {
    return this.#voter?.reserved.reserve(transaction, expired);
  }

  release(transaction: string): void {
    this.#voter?.release(transaction);
  }

  vote(transaction: string, participants: readonly Participant[], updates: Uint8Array, decided: OnOutcome): void {
    this.#context.throttle?.spend(updates.length);
    this.#voter?.vote(transaction, participants, updates, decided);
  }

  suspect(transaction: string): void {
    this.#voter?.suspect(transaction);
  }

  fence(done: () => void): void {
    this.#voter?.fence(done);
  }

  publish(): void {
    if (this.#state.kind === 'serving') this.#state.leadership.sendDecisionNotice?.();
  }

  close(): void {
    const state = this.#state;
    if (state.kind === 'closed') return;
    this.#state = { kind: 'closed' };
    if (state.kind === 'pausing') state.cancel();
    else state.leadership.resign();
    if (state.kind === 'serving') state.voter.close();
    this.#onClosed();
  }

  /**
   * How many instances, counted from its claim, a successor leaves to its predecessor. The claim's instance was
   * undecided for the predecessor, so the predecessor allocated none a whole window beyond it. A pool's first claim has
   * no predecessor.
   */
  windowToClose(claim: number): number {
    return claim === 0 ? 1 : this.#context.window;
  }

  get #voter(): PoolVoter | undefined {
    const state = this.#state;
    invariant(state.kind === 'serving' || state.kind === 'closed', 'an incarnation votes only once it has begun');
    return state.kind === 'serving' ? state.voter : undefined;
  }

  #seekLeadership(): State {
    const leadership = this.#context.consensus.lead(poolName(this.#context.shard), {
      elected: (next) => {
        const pool = new Pool(leadership, next, this.#context.window, (value) => this.#onTaken(value));
        this.#claim(leadership, pool);
      },
      decided: (instance, value) => this.#onDecided(instance, value),
      deposed: () => this.#onDeposed(),
    });
    return { kind: 'electing', leadership };
  }

  #claim(leadership: Leadership, pool: Pool): void {
    const state: State = { kind: 'claiming', leadership, pool, claim: pool.allocate(), lost: false };
    this.#state = state;
    const window = this.windowToClose(state.claim);
    pool.propose(state.claim, ['claim', this.#context.runtime.random.token(), window], (won) => {
      state.lost ||= !won;
    });
    for (let closed = 1; closed < window; closed++) pool.closeInstance(pool.allocate());
  }

  #onDecided(instance: number, value: Uint8Array): void {
    const state = this.#state;
    if (state.kind !== 'claiming' && state.kind !== 'serving') return;
    const { leadership, pool } = state;
    pool.decided(instance, value);
    if (this.#state !== state) return;
    if (state.kind === 'serving') state.voter.advance();
    else if (pool.isIdle && state.lost) this.#claim(leadership, pool);
    else if (pool.isIdle) this.#begin(leadership, pool, state.claim + 1);
  }

  #begin(leadership: Leadership, pool: Pool, incarnation: number): void {
    const giveUp = (reason: string): void => this.#giveUp(reason);
    const voter = new PoolVoter({ ...this.#context, leadership, pool, incarnation, giveUp });
    this.#state = { kind: 'serving', leadership, pool, voter };
    this.#events.begun(incarnation);
  }

  /**
   * Handles an instance that decided another incarnation's record. That happens when another shard's abort vote
   * completes a proposal that an earlier leader had left with a minority of acceptors.
   */
  #onTaken(value: Uint8Array): void {
    const state = this.#state;
    if (state.kind === 'serving') this.#giveUp("an instance decided another incarnation's record");
    else if (state.kind === 'claiming') {
      state.lost ||= readOrHalt(this.#context.runtime, () => decodeRecord(value))?.[0] === 'claim';
    }
  }

  /** A claimant tries again after a pause, which is random so that two claimants do not depose each other for ever. */
  #onDeposed(): void {
    if (this.#state.kind === 'serving') {
      this.#giveUp('another has taken the lead of the pool');
      return;
    }
    const { clock, random } = this.#context.runtime;
    const cancel = clock.after(RETRY_LEAD_MS * (0.5 + random.next()), () => {
      this.#state = this.#seekLeadership();
    });
    this.#state = { kind: 'pausing', cancel };
  }

  #giveUp(reason: string): void {
    if (this.#state.kind !== 'serving') return;
    this.#context.runtime.logger.info({ shard: this.#context.shard, reason }, 'the incarnation has ended');
    this.close();
    this.#events.replaced();
  }
}
