// The ledger is the state machine that turns the records of the coordinated log into transaction outcomes. It is a pure
// function of the records applied, so every coordinator and every follower computes the same outcomes. It reads only
// the headers of votes, never their updates. The keys of the schemas below are part of the stored format.
//
// With several log groups, each has a ledger, and only that of a transaction's home decides it. Any other ledger
// forwards its shards' votes to the home, and waits for their outcomes. docs/log-groups.md explains why that is safe.

import * as v from 'valibot';
import { type GroupPlace, groupOf, isInGroup } from '../../consensus/log-groups.js';
import { count } from '../../runtime/shapes.js';
import type { Outcome } from '../log-service.js';
import { emptyPeers, Peers, peersSchema } from './peers.js';
import {
  dependenciesOf,
  type IncarnationClaim,
  type LogRecord,
  type ParticipantId,
  participantsSchema,
  type TerminationEntry,
  type VoteBatch,
} from './records.js';

export const outcomesSchema = v.array(v.tuple([v.string(), v.picklist(['commit', 'abort'])]));

const shardStateSchema = v.object({
  /** The shard's current incarnation, or 0 before its first claim. */
  incarnation: count,
  /** The token of the claim that began this incarnation. */
  token: v.string(),
  /** How many vote batches of this incarnation have been recorded. */
  recorded: count,
  /** How many outcomes the incarnation has acknowledged. `outcomes` holds the later ones, in order. */
  heard: count,
  outcomes: outcomesSchema,
});

/** What a ledger keeps of one shard's vote in a transaction whose home is another group. */
const awaySchema = v.object({
  incarnation: count,
  participants: participantsSchema,
  /** A vote is `held` until its dependency has committed. From then on, only the home can abort it. */
  stage: v.picklist(['held', 'forwarded', 'suspected']),
});

/**
 * A multi-shard transaction that has some votes and no outcome. `voted` and `missing` list shards. With `away` it is a
 * single vote, since the home may have aborted the transaction, and forgotten it, between two votes of this group.
 */
const pendingTransactionSchema = v.object({
  transaction: v.string(),
  voted: v.array(count),
  missing: v.array(count),
  /** The keys of what this one depends on, and of what depends on it. Format 1 has neither list. */
  dependencies: v.optional(v.array(v.string())),
  dependents: v.optional(v.array(v.string())),
  away: v.optional(awaySchema),
});

/**
 * The ledger's state after it has applied every instance below `next`. `accounts` has an entry for each shard that the
 * log was founded with, and for each up to the highest that has been claimed.
 */
export const snapshotSchema = v.object({
  next: count,
  accounts: v.array(shardStateSchema),
  undecided: v.array(pendingTransactionSchema),
  /** Present only if there are several log groups. */
  peers: v.optional(peersSchema),
});

export type Snapshot = v.InferOutput<typeof snapshotSchema>;
export type ShardState = v.InferOutput<typeof shardStateSchema>;
type Away = v.InferOutput<typeof awaySchema>;
type StoredPendingTransaction = v.InferOutput<typeof pendingTransactionSchema>;
type PendingTransaction = StoredPendingTransaction & { dependencies: string[]; dependents: string[] };

export interface LedgerObserver {
  /**
   * A vote batch was recorded. Its votes have been applied, and `outcomeOf` still knows every transaction that it
   * names.
   */
  recorded(batch: VoteBatch): void;
  /** A transaction has its outcome. This is called once for each shard whose commit vote was recorded. */
  decided(shard: number, transaction: string, outcome: Outcome): void;
  /**
   * The shard has a new incarnation. This is called after the outcomes of all that the replaced one voted on, except
   * for the votes that were forwarded to another group.
   */
  incarnated(shard: number): void;
}

export function emptySnapshot(shards: number, place?: GroupPlace): Snapshot {
  const accounts = Array.from({ length: shards }, () => newShardState(0, ''));
  return { next: 0, accounts, undecided: [], ...(place && { peers: emptyPeers(place) }) };
}

const UNCLAIMED: Readonly<ShardState> = newShardState(0, '');

export class Ledger {
  readonly peers: Peers | undefined;
  #next: number;
  readonly #shards: ShardState[];
  /**
   * The pending transactions, by `keyOf`. The shards' open transactions bound their number: each ends with its last
   * vote, a suspicion or a claim.
   */
  readonly #undecided: Map<string, PendingTransaction>;
  readonly #observer: LedgerObserver;

  constructor(snapshot: Snapshot, observer: LedgerObserver) {
    this.#next = snapshot.next;
    this.#shards = snapshot.accounts.map(copyShardState);
    this.#undecided = new Map(snapshot.undecided.map((pending) => [keyOf(pending), copyPending(pending)]));
    this.peers = snapshot.peers && new Peers(snapshot.peers);
    this.#observer = observer;
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#next;
  }

  stateOf(shard: number): Readonly<ShardState> {
    return this.#shards[shard] ?? UNCLAIMED;
  }

  snapshot(): Snapshot {
    const undecided = Array.from(this.#undecided.values(), copyPending);
    const accounts = this.#shards.map(copyShardState);
    return { next: this.#next, accounts, undecided, ...(this.peers && { peers: this.peers.snapshot() }) };
  }

  /**
   * Returns the outcome of a transaction that the shard has voted on and not yet acknowledged, or undefined while it is
   * pending. Any other transaction reads as aborted, so that no vote can commit by depending on it.
   */
  outcomeOf(shard: number, transaction: string): Outcome | undefined {
    if (this.#pendingOf(shard, transaction)?.voted.includes(shard)) return undefined;
    return this.#shards[shard]?.outcomes.findLast(([decided]) => decided === transaction)?.[1] ?? 'abort';
  }

  /** Applies the records of the next `instances` instances. */
  apply(records: readonly LogRecord[], instances: number): void {
    for (const record of records) {
      if (record.type === 'run') this.#onBatch(record);
      else if (record.type === 'claim') this.#onClaim(record);
      else if (record.type === 'identity') this.peers?.identify(record.identity);
      else for (const entry of this.peers?.accept(record) ?? []) this.#onEntry(entry);
    }
    this.#next += instances;
  }

  /** Rule 3: the votes of a replaced incarnation do not count, and a transaction that ran on one aborts. */
  isCurrent(shard: number, incarnation: number): boolean {
    // News of another group's claims comes late, and only hastens aborts. That group checks its own votes.
    if (!isInGroup(shard, this.peers)) return incarnation >= (this.peers?.incarnations.get(shard) ?? 0);
    return this.#shards[shard]?.incarnation === incarnation;
  }

  /**
   * Rule 4: a batch may have seen the effects of all earlier ones, so it is recorded only directly after its
   * predecessor.
   */
  isInSequence(batch: VoteBatch, state: ShardState): boolean {
    return batch.sequence === state.recorded;
  }

  /** Rule 2: the home may have committed a forwarded vote already, so no other group can abort it. */
  mayAbort({ away }: PendingTransaction): boolean {
    return away === undefined || away.stage === 'held';
  }

  /** Rule 4: the home knows nothing of a vote's dependency, so it gets the vote only once that has committed. */
  mayForward(pending: PendingTransaction): boolean {
    return awaitsNothing(pending);
  }

  /** Rule 6: a claim aborts every pending transaction in which the shard takes part, or asks its home to. */
  abortTransactionsOf(shard: number): void {
    for (const pending of this.#undecided.values()) {
      if (pending.voted.includes(shard) || pending.missing.includes(shard)) this.#abort(pending);
    }
  }

  #onClaim({ shard, replaces, token }: IncarnationClaim): void {
    if (replaces !== this.stateOf(shard).incarnation) return;
    while (this.#shards.length < shard) this.#shards.push(newShardState(0, ''));
    this.abortTransactionsOf(shard);
    this.#shards[shard] = newShardState(replaces + 1, token);
    if (replaces > 0) this.peers?.announce(['claim', shard, replaces + 1]);
    this.#observer.incarnated(shard);
  }

  #onBatch(batch: VoteBatch): void {
    const state = this.#shards[batch.shard];
    if (state === undefined) return;
    if (!this.isCurrent(batch.shard, batch.incarnation) || !this.isInSequence(batch, state)) return;
    state.recorded++;
    const dependencyOf = dependenciesOf(batch);
    for (const [piece, transaction, participants] of batch.headers) {
      this.#onVote(batch.shard, transaction, participants, dependencyOf(piece));
    }
    for (const transaction of batch.suspected) {
      this.#onSuspicion(this.#pendingOf(batch.shard, transaction));
    }
    this.#observer.recorded(batch);
    if (batch.heard > state.heard) state.heard += state.outcomes.splice(0, batch.heard - state.heard).length;
  }

  #onEntry(entry: TerminationEntry): void {
    if (entry[0] === 'vote') return this.#onVote(entry[2], entry[1], entry[3], null);
    if (entry[0] === 'suspect') return this.#onSuspicion(this.#undecided.get(entry[1]));
    if (entry[0] === 'claim') return this.#onForeignClaim(entry[1], entry[2]);
    const pending = this.#undecided.get(awayKey(entry[2], entry[1]));
    if (pending !== undefined) this.#decide(pending, entry[0]);
  }

  /** The replaced incarnation's votes came through the same channel, so those that are missing now never will. */
  #onForeignClaim(shard: number, incarnation: number): void {
    this.peers?.incarnations.set(shard, incarnation);
    for (const pending of this.#undecided.values()) if (pending.missing.includes(shard)) this.#abort(pending);
  }

  #onSuspicion(pending: PendingTransaction | undefined): void {
    if (pending !== undefined && (pending.away !== undefined || pending.missing.length > 0)) this.#abort(pending);
  }

  // Rule 2 holds although aborts are not remembered. A vote that arrives after an abort creates a new pending
  // transaction, which cannot commit: it lacks the votes that the first one consumed, and no vote is recorded twice.
  #onVote(shard: number, transaction: string, participants: ParticipantId[], dependency: string | null): void {
    const dependencyOutcome = dependency === null ? 'commit' : this.outcomeOf(shard, dependency);
    const awaited = dependency !== null && dependencyOutcome === undefined && this.#pendingOf(shard, dependency);
    const isAway = this.peers !== undefined && homeOf(participants, this.peers) !== this.peers.group;
    const key = isAway ? awayKey(shard, transaction) : transaction;
    let pending = this.#undecided.get(key);
    if (pending === undefined) {
      const missing = participants.map(([participant]) => participant).filter((each) => !isAway || each === shard);
      pending = { transaction, voted: [], missing, dependencies: [], dependents: [] };
      if (isAway) pending.away = { incarnation: this.stateOf(shard).incarnation, participants, stage: 'held' };
      this.#undecided.set(key, pending);
    } else if (isAway) {
      // A shard votes once, and its next incarnation only after that vote's outcome.
      return;
    }
    const wasMissing = remove(pending.missing, shard);
    pending.voted.push(shard);
    if (awaited) {
      pending.dependencies.push(keyOf(awaited));
      awaited.dependents.push(key);
    }
    const allCurrent = participants.every((member) => this.isCurrent(member[0], member[1]));
    if (!wasMissing || !allCurrent || dependencyOutcome === 'abort') this.#decide(pending, 'abort');
    else if (pending.away === undefined && awaitsNothing(pending)) this.#decide(pending, 'commit');
    else if (pending.away !== undefined && this.mayForward(pending)) this.#forward(pending, pending.away);
  }

  #pendingOf(shard: number, transaction: string): PendingTransaction | undefined {
    return (this.peers && this.#undecided.get(awayKey(shard, transaction))) ?? this.#undecided.get(transaction);
  }

  #forward(pending: PendingTransaction, away: Away): void {
    const { transaction, voted } = pending;
    if (away.stage !== 'held') return;
    if (this.#tellHome(away, ['vote', transaction, voted[0] ?? 0, away.participants])) away.stage = 'forwarded';
    else this.#decide(pending, 'abort');
  }

  #abort(pending: PendingTransaction): void {
    const { away, transaction } = pending;
    if (this.mayAbort(pending)) return this.#decide(pending, 'abort');
    if (away?.stage !== 'forwarded') return;
    away.stage = 'suspected';
    this.peers?.channels.send(homeOf(away.participants, this.peers), ['suspect', transaction]);
  }

  /** Returns false, having sent nothing, if the channel is full (rule 10). */
  #tellHome({ participants }: Away, entry: TerminationEntry): boolean {
    const { peers } = this;
    if (!peers?.hasRoomFor(homeOf(participants, peers))) return false;
    peers.channels.send(homeOf(participants, peers), entry);
    return true;
  }

  /**
   * Rule 4: an abort also aborts all dependents, and a commit also commits or forwards those that waited only for this
   * transaction.
   */
  #decide(first: PendingTransaction, outcome: Outcome): void {
    const decided = [first];
    this.#undecided.delete(keyOf(first));
    for (const pending of decided) {
      this.#report(pending, outcome);
      for (const key of pending.dependents) {
        const dependent = this.#undecided.get(key);
        if (dependent === undefined || !remove(dependent.dependencies, keyOf(pending))) continue;
        if (outcome === 'commit' && !awaitsNothing(dependent)) continue;
        if (outcome === 'commit' && dependent.away !== undefined) {
          this.#forward(dependent, dependent.away);
        } else {
          this.#undecided.delete(key);
          decided.push(dependent);
        }
      }
    }
  }

  #report({ transaction, voted, away }: PendingTransaction, outcome: Outcome): void {
    // The home will never get this vote, and need not wait until another participant suspects that.
    if (away?.stage === 'held') this.#tellHome(away, ['suspect', transaction]);
    for (const shard of voted) {
      if (this.peers !== undefined && !isInGroup(shard, this.peers)) {
        this.peers.channels.send(groupOf(shard, this.peers.groups), [outcome, transaction, shard]);
        continue;
      }
      // The outcome of a replaced incarnation's vote is for the shard's followers only.
      if (away === undefined || away.incarnation === this.stateOf(shard).incarnation) {
        this.#shards[shard]?.outcomes.push([transaction, outcome]);
      }
      this.#observer.decided(shard, transaction, outcome);
    }
  }
}

/**
 * The home is the group of the last participant, which is the one that may release its locks at the vote. Every answer
 * of that shard then waits for the outcome, so its own group must be able to abort when another group is down.
 */
function homeOf(participants: readonly ParticipantId[], { group, groups }: GroupPlace): number {
  const last = participants.at(-1);
  return last === undefined ? group : groupOf(last[0], groups);
}

function keyOf({ transaction, voted, away }: StoredPendingTransaction): string {
  return away === undefined ? transaction : awayKey(voted[0] ?? 0, transaction);
}

function awayKey(shard: number, transaction: string): string {
  return `${shard}\0${transaction}`;
}

function awaitsNothing({ missing, dependencies }: PendingTransaction): boolean {
  return missing.length === 0 && dependencies.length === 0;
}

/** Removes the item, and returns whether the list held it. */
function remove<Item>(list: Item[], item: Item): boolean {
  const index = list.indexOf(item);
  if (index >= 0) list.splice(index, 1);
  return index >= 0;
}

function newShardState(incarnation: number, token: string): ShardState {
  return { incarnation, token, recorded: 0, heard: 0, outcomes: [] };
}

function copyShardState(state: ShardState): ShardState {
  return { ...state, outcomes: [...state.outcomes] };
}

function copyPending({
  transaction,
  voted,
  missing,
  dependencies = [],
  dependents = [],
  away,
}: StoredPendingTransaction): PendingTransaction {
  return {
    transaction,
    voted: [...voted],
    missing: [...missing],
    dependencies: [...dependencies],
    dependents: [...dependents],
    ...(away && { away: { ...away } }),
  };
}
