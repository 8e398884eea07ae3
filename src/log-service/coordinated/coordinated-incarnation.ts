// A shard's side of coordinated termination. It claims the shard, and then sends the votes of each turn of the event
// loop to the log as one vote batch. Whenever a whole tick passes without progress, it probes all coordinators, to find
// the leader and learn what has to be sent again.

import type { Submitter } from '../../consensus/broadcast.js';
import { type GroupPlace, isInGroup } from '../../consensus/log-groups.js';
import { invariant, unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { Fences } from '../fences.js';
import { isCongested, TOO_MANY_PARTICIPANTS } from '../limits.js';
import type { Incarnation, IncarnationEvents, OnOutcome, Outcome, Participant } from '../log-service.js';
import type { Throttle } from '../throttle.js';
import {
  coordinatorService,
  type HolderReply,
  type Resend,
  type Status,
  type ToIncarnation,
  type ToLeader,
} from './messages.js';
import { Outbox, type OutboxEntry } from './outbox.js';
import { LeaderUplink, SubmittingUplink, type Uplink } from './uplink.js';

const TICK_MS = 100;
const TICKS_UNTIL_TROUBLE = 10;
/**
 * Followers hold back every vote that follows one without an outcome, and a vote whose home is down has none for as
 * long as that lasts. So the shard starts no more work once it has cast this much behind such a vote (rule 10).
 */
export const HELD_BACK = { limitBytes: 64 * 2 ** 20 };
/** About what a follower needs for a vote, beyond its updates. */
const HELD_VOTE_BYTES = 256;

interface OpenVote {
  readonly decided: OnOutcome;
  /** `#castBytes` just after the vote. */
  readonly castBytes: number;
  suspected: boolean;
}

interface Serving {
  readonly kind: 'serving';
  readonly incarnation: number;
  readonly outbox: Outbox;
  leader: NodeId;
}

type State = { readonly kind: 'claiming'; replaces: number } | Serving | { readonly kind: 'closed' };

export interface IncarnationOptions {
  readonly coordinators: readonly NodeId[];
  /** Set if there are several log groups. */
  readonly place?: GroupPlace | undefined;
  readonly throttle?: Throttle;
  /** Set if the log has no single proposer. */
  readonly submitter?: Submitter | undefined;
  /**
   * Set if this process is the whole quorum and the only data node, and closes a shard's incarnation before it starts
   * the next. A running incarnation then cannot have been replaced, so its read fences need no confirmation.
   */
  readonly soleNode?: boolean | undefined;
  /** Identifies this incarnation's claim. No other claim has the same token. */
  readonly token: string;
}

export class CoordinatedIncarnation implements Incarnation {
  readonly enforcesDependencies = true;
  readonly #runtime: Runtime;
  readonly #coordinators: readonly NodeId[];
  readonly #uplink: Uplink;
  readonly #throttle: Throttle | undefined;
  readonly #soleNode: boolean;
  readonly #place: GroupPlace | undefined;
  readonly #shard: number;
  readonly #events: IncarnationEvents;
  readonly #onClosed: () => void;
  readonly #token: string;
  #state: State = { kind: 'claiming', replaces: 0 };
  readonly #fences = new Fences();
  /** How many fences are covered by a vote batch or a barrier request that has been sent. */
  #fencesSent = 0;
  readonly #undecided = new Map<string, OpenVote>();
  #castBytes = 0;
  #outcomesHeard = 0;
  /** How many times batches have been sent again to each coordinator. */
  readonly #resends = new Map<NodeId, number>();
  #flushing = false;
  #cancelTick: Cancel | undefined;
  /** Ticks since the last progress. `#silentTicks` counts those since the last progress or status from a leader. */
  #stalledTicks = 0;
  #silentTicks = 0;
  #reportedTrouble: string | undefined;

  constructor(
    runtime: Runtime,
    { coordinators, place, throttle, submitter, token, soleNode = false }: IncarnationOptions,
    shard: number,
    events: IncarnationEvents,
    onClosed: () => void,
  ) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#uplink = submitter
      ? new SubmittingUplink(runtime.network, coordinators, submitter)
      : new LeaderUplink(runtime.network, coordinators);
    this.#throttle = throttle;
    this.#soleNode = soleNode;
    this.#place = place;
    this.#shard = shard;
    this.#events = events;
    this.#onClosed = onClosed;
    this.#token = token;
    this.#contactCoordinators();
    this.#keepTicking();
  }

  get congested(): boolean {
    if (this.#state.kind !== 'serving') return false;
    if (this.#throttle?.isSpent || (this.#place && this.#heldBackBytes > HELD_BACK.limitBytes)) return true;
    return this.#state.outbox.congested || isCongested(this.#fences.waiting + this.#undecided.size, 0);
  }

  get isFenced(): boolean {
    return this.#soleNode && this.#state.kind === 'serving' && this.#state.outbox.isEmpty;
  }

  get isThrottled(): boolean {
    return this.#throttle?.isInForce === true;
  }

  get trouble(): string | undefined {
    if (this.#stalledTicks < TICKS_UNTIL_TROUBLE) return undefined;
    // The leader is answering. If the shard only waits for another shard's vote, the log is not at fault.
    if (this.#silentTicks < TICKS_UNTIL_TROUBLE) return this.#awaitsLeader ? this.#reportedTrouble : undefined;
    return this.#reportedTrouble ?? `no coordinator (${this.#coordinators.join(', ')}) answers as the log's leader`;
  }

  voteSingleShard(updates: Uint8Array, recorded: () => void, dependency: string | null = null): void {
    this.#runtime.meter.count('log_votes');
    this.#fences.singleShardVoteCast();
    this.#add({ type: 'single-shard', heard: this.#outcomesHeard, updates, dependency, recorded });
  }

  /** The leader chooses a vote's instance when the vote arrives, so there is nothing to reserve or release. */
  reserve(): number {
    return 0;
  }

  release(): void {}

  /** A transaction's home is the group of its last participant. */
  arrange(participants: Participant[]): Participant[] {
    const rank = ({ shard }: Participant): number => Number(shard === this.#shard);
    return this.#place ? participants.toSorted((a, b) => rank(a) - rank(b)) : participants;
  }

  isDecidedElsewhere(participants: readonly Participant[]): boolean {
    return !isInGroup(participants.at(-1)?.shard ?? this.#shard, this.#place);
  }

  vote(
    transaction: string,
    participants: readonly Participant[],
    updates: Uint8Array,
    decided: OnOutcome,
    dependency: string | null = null,
  ): void {
    invariant(!this.#undecided.has(transaction), 'a shard votes once in a transaction');
    if (this.#state.kind === 'closed') return;
    this.#runtime.meter.count('log_votes');
    this.#undecided.set(transaction, {
      decided,
      castBytes: this.#castBytes + HELD_VOTE_BYTES + updates.length,
      suspected: false,
    });
    const members = participants.map(({ shard, incarnation }): [number, number] => [shard, incarnation]);
    const heard = this.#outcomesHeard;
    const entry: OutboxEntry = { type: 'multi-shard', heard, updates, dependency, transaction, participants: members };
    if (this.#state.kind === 'serving' && !this.#state.outbox.canHold(entry)) {
      this.#runtime.logger.warn({ participants: members.length }, TOO_MANY_PARTICIPANTS);
      this.#runtime.clock.defer(() => this.#decide(transaction, 'abort'));
    } else {
      this.#add(entry);
    }
  }

  suspect(transaction: string): void {
    const vote = this.#undecided.get(transaction);
    if (vote === undefined || vote.suspected || this.#state.kind !== 'serving') return;
    vote.suspected = true;
    this.#runtime.meter.count('log_suspicions');
    const entry: OutboxEntry = { type: 'suspicion', heard: this.#outcomesHeard, transaction };
    if (this.#state.outbox.canHold(entry)) this.#add(entry);
  }

  fence(done: () => void): void {
    if (this.#state.kind === 'closed') return;
    this.#fences.raise(done);
    this.#flushSoon();
  }

  publish(): void {
    if (this.#state.kind !== 'serving') return;
    const { leader, incarnation } = this.#state;
    this.#uplink.ask(leader, { type: 'publish', shard: this.#shard, incarnation });
  }

  close(): void {
    if (this.#state.kind === 'closed') return;
    this.#state = { kind: 'closed' };
    this.#cancelTick?.();
    this.#fences.clear();
    this.#undecided.clear();
    this.#onClosed();
  }

  receive(from: NodeId, message: ToIncarnation): void {
    const state = this.#state;
    this.#uplink.onAnswer?.(from, message.type === 'trouble');
    switch (message.type) {
      case 'status':
        if (state.kind === 'serving' && message.incarnation === state.incarnation) this.#onStatus(from, message, state);
        break;
      case 'resend':
        if (state.kind === 'serving' && message.incarnation === state.incarnation) this.#onResend(from, message, state);
        break;
      case 'holder':
        this.#onHolder(from, message);
        break;
      case 'trouble':
        this.#reportedTrouble = message.reason;
        break;
      default:
        unreachable(message);
    }
  }

  /**
   * Looks for a new leader as soon as the connection to the present one closes. After that, the tick paces the
   * attempts.
   */
  disconnected(peer: NodeId): void {
    if (this.#state.kind !== 'serving' || peer !== this.#state.leader || this.#stalledTicks > 1) return;
    this.#stalledTicks = 2;
    this.#contactCoordinators();
    this.#keepTicking();
  }

  /** Sends everything again, since records now take another way. A coordinator may also have restarted. */
  rerouted(): void {
    this.#contactCoordinators();
    this.#uplink.resubmit?.(this.#outbox);
  }

  #onHolder(from: NodeId, { incarnation, token, maxRunBytes }: HolderReply): void {
    const state = this.#state;
    if (state.kind === 'serving' && incarnation > state.incarnation) {
      this.close();
      this.#events.replaced();
    } else if (state.kind === 'claiming' && incarnation > state.replaces) {
      this.#progressed();
      this.#uplink.onRecorded?.();
      if (token === this.#token) {
        const outbox = new Outbox(this.#shard, incarnation, maxRunBytes, this.#uplink.window);
        this.#state = { kind: 'serving', incarnation, outbox, leader: from };
        this.#events.begun(incarnation);
      } else {
        state.replaces = incarnation;
        this.#contactCoordinators();
      }
    }
  }

  #onStatus(from: NodeId, status: Status, state: Serving): void {
    const { outbox } = state;
    const heard = status.heard + status.outcomes.length;
    let sent = outbox.takeRecorded(status.recorded);
    if (sent !== undefined) this.#uplink.onRecorded?.();
    state.leader = from;
    this.#silentTicks = 0;
    if (sent !== undefined || heard > this.#outcomesHeard || status.fences > this.#fences.confirmed) this.#progressed();
    for (; sent !== undefined; sent = outbox.takeRecorded(status.recorded)) {
      for (const recorded of sent.recorded) {
        if (this.#state !== state) return;
        recorded();
        this.#fences.singleShardVoteCommitted();
      }
      this.#fences.confirm(sent.fences);
    }
    for (const [transaction, outcome] of status.outcomes) this.#decide(transaction, outcome);
    for (const [transaction, outcome] of status.foreseen ?? []) this.#decide(transaction, outcome);
    // This is raised only now, because a callback above may have cast a vote that depends on a transaction further down
    // the list, and the ledger must keep that outcome until it has applied the vote.
    this.#outcomesHeard = Math.max(this.#outcomesHeard, heard);
    this.#fences.confirm(status.fences);
    if (outbox.canTakeBatch) this.#flushSoon();
  }

  #onResend(from: NodeId, resend: Resend, state: Serving): void {
    // A leader that wakes from a pause answers many probes at once. Only the first of those answers causes a resend.
    if (resend.resends !== (this.#resends.get(from) ?? 0)) return;
    this.#resends.set(from, resend.resends + 1);
    this.#runtime.meter.count('log_resends');
    for (const batch of state.outbox.unrecorded(resend.from)) this.#send(from, batch);
  }

  #decide(transaction: string, outcome: Outcome): void {
    const vote = this.#undecided.get(transaction);
    if (vote === undefined) return;
    this.#undecided.delete(transaction);
    vote.decided(outcome);
  }

  #add(entry: OutboxEntry): void {
    invariant(this.#state.kind !== 'claiming', 'an incarnation votes only once it has begun');
    if (this.#state.kind === 'closed') return;
    if (entry.type !== 'suspicion') {
      this.#throttle?.spend(entry.updates.length);
      this.#castBytes += HELD_VOTE_BYTES + entry.updates.length;
    }
    this.#state.outbox.add(entry);
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    this.#runtime.clock.defer(this.#flush);
  }

  // A vote batch that is first sent after a fence was raised also confirms that fence. Any claim that had taken effect
  // by then would precede the batch in the log, and the batch would not be recorded.
  readonly #flush = (): void => {
    this.#flushing = false;
    if (this.#state.kind !== 'serving') return;
    const { outbox, leader, incarnation } = this.#state;
    const fences = this.#fences.raised;
    if (!outbox.canTakeBatch && fences > this.#fencesSent && !this.#soleNode) {
      this.#uplink.ask(leader, { type: 'fence', shard: this.#shard, incarnation, fences });
    }
    while (outbox.canTakeBatch) this.#uplink.sendBatch(leader, outbox.takeBatch(this.#outcomesHeard, fences));
    this.#fencesSent = fences;
    this.#keepTicking();
    if (this.#soleNode) this.#fences.confirm(fences);
  };

  get #outbox(): Outbox | undefined {
    return this.#state.kind === 'serving' ? this.#state.outbox : undefined;
  }

  get #heldBackBytes(): number {
    const [oldest] = this.#undecided.values();
    return oldest === undefined ? 0 : this.#castBytes - oldest.castBytes;
  }

  get #awaitsLeader(): boolean {
    return this.#state.kind !== 'serving' || !this.#state.outbox.isEmpty || this.#fences.waiting > 0;
  }

  #progressed(): void {
    this.#stalledTicks = 0;
    this.#silentTicks = 0;
    this.#reportedTrouble = undefined;
  }

  #keepTicking(): void {
    this.#cancelTick ??= this.#runtime.clock.after(TICK_MS, () => this.#onTick());
  }

  #onTick(): void {
    this.#cancelTick = undefined;
    if (!this.#awaitsLeader && this.#undecided.size === 0) {
      this.#progressed();
      return;
    }
    this.#silentTicks++;
    this.#uplink.onTick?.(this.#outbox);
    if (++this.#stalledTicks > 1 || this.#state.kind === 'claiming') this.#contactCoordinators();
    this.#keepTicking();
  }

  #contactCoordinators(): void {
    const state = this.#state;
    const shard = this.#shard;
    if (state.kind === 'claiming') {
      this.#uplink.sendClaim({ type: 'claim', shard, replaces: state.replaces, token: this.#token });
    } else if (state.kind === 'serving') {
      const { incarnation, outbox } = state;
      for (const node of this.#coordinators) {
        const resends = this.#resends.get(node) ?? 0;
        this.#send(node, { type: 'probe', shard, incarnation, fences: this.#fencesSent, sent: outbox.sent, resends });
      }
    }
  }

  #send(to: NodeId, message: ToLeader): void {
    this.#runtime.network.send(to, coordinatorService, message);
  }
}
