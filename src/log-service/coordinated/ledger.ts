// The ledger is the state machine that turns the records of the coordinated log into transaction outcomes. It is a pure
// function of the records applied, so every coordinator and every follower computes the same outcomes. It reads only
// the headers of votes, never their updates. The keys of the schemas below are part of the stored format.

import * as v from 'valibot';
import { count } from '../../runtime/shapes.js';
import type { Outcome } from '../log-service.js';
import {
  dependenciesOf,
  type IncarnationClaim,
  type LogRecord,
  type ParticipantId,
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

/** A multi-shard transaction that has some votes and no outcome. `voted` and `missing` list shards. */
const pendingTransactionSchema = v.object({
  transaction: v.string(),
  voted: v.array(count),
  missing: v.array(count),
  /** The pending transactions that this one depends on, and those that depend on it. Format 1 has neither list. */
  dependencies: v.optional(v.array(v.string())),
  dependents: v.optional(v.array(v.string())),
});

/**
 * The ledger's state after it has applied every instance below `next`. `accounts` has an entry for each shard that the
 * log was founded with, and for each up to the highest that has been claimed.
 */
export const snapshotSchema = v.object({
  next: count,
  accounts: v.array(shardStateSchema),
  undecided: v.array(pendingTransactionSchema),
});

export type Snapshot = v.InferOutput<typeof snapshotSchema>;
export type ShardState = v.InferOutput<typeof shardStateSchema>;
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
  /** The shard has a new incarnation. This is called after the outcomes of all that the replaced one voted on. */
  incarnated(shard: number): void;
}

export function emptySnapshot(shards: number): Snapshot {
  return { next: 0, accounts: Array.from({ length: shards }, () => newShardState(0, '')), undecided: [] };
}

const UNCLAIMED: Readonly<ShardState> = newShardState(0, '');

export class Ledger {
  #next: number;
  readonly #shards: ShardState[];
  /**
   * The pending transactions. The shards' open transactions bound their number: each ends with its last vote, a
   * suspicion or a claim.
   */
  readonly #undecided: Map<string, PendingTransaction>;
  readonly #observer: LedgerObserver;

  constructor(snapshot: Snapshot, observer: LedgerObserver) {
    this.#next = snapshot.next;
    this.#shards = snapshot.accounts.map(copyShardState);
    this.#undecided = new Map(snapshot.undecided.map((pending) => [pending.transaction, copyPending(pending)]));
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
    return { next: this.#next, accounts: this.#shards.map(copyShardState), undecided };
  }

  /**
   * Returns the outcome of a transaction that the shard has voted on and not yet acknowledged, or undefined while it is
   * pending. Any other transaction reads as aborted, so that no vote can commit by depending on it.
   */
  outcomeOf(shard: number, transaction: string): Outcome | undefined {
    if (this.#undecided.get(transaction)?.voted.includes(shard)) return undefined;
    return this.#shards[shard]?.outcomes.findLast(([decided]) => decided === transaction)?.[1] ?? 'abort';
  }

  /** Applies the records of the next `instances` instances. */
  apply(records: readonly LogRecord[], instances: number): void {
    for (const record of records) {
      const state = this.#shards[record.shard];
      if (record.type === 'claim') this.#onClaim(record);
      else if (state !== undefined) this.#onBatch(record, state);
    }
    this.#next += instances;
  }

  /** Rule 3: the votes of a replaced incarnation do not count, and a transaction that ran on one aborts. */
  isCurrent(shard: number, incarnation: number): boolean {
    return this.#shards[shard]?.incarnation === incarnation;
  }

  /**
   * Rule 4: a batch may have seen the effects of all earlier ones, so it is recorded only directly after its
   * predecessor.
   */
  isInSequence(batch: VoteBatch, state: ShardState): boolean {
    return batch.sequence === state.recorded;
  }

  /** Rule 6: a claim aborts every pending transaction in which the shard takes part. */
  abortTransactionsOf(shard: number): void {
    for (const pending of this.#undecided.values()) {
      if (pending.voted.includes(shard) || pending.missing.includes(shard)) this.#decide(pending, 'abort');
    }
  }

  #onClaim({ shard, replaces, token }: IncarnationClaim): void {
    if (replaces !== this.stateOf(shard).incarnation) return;
    while (this.#shards.length < shard) this.#shards.push(newShardState(0, ''));
    this.abortTransactionsOf(shard);
    this.#shards[shard] = newShardState(replaces + 1, token);
    this.#observer.incarnated(shard);
  }

  #onBatch(batch: VoteBatch, state: ShardState): void {
    if (!this.isCurrent(batch.shard, batch.incarnation) || !this.isInSequence(batch, state)) return;
    state.recorded++;
    const dependencyOf = dependenciesOf(batch);
    for (const [piece, transaction, participants] of batch.headers) {
      this.#onVote(batch.shard, transaction, participants, dependencyOf(piece));
    }
    for (const transaction of batch.suspected) {
      const pending = this.#undecided.get(transaction);
      if (pending !== undefined && pending.missing.length > 0) this.#decide(pending, 'abort');
    }
    this.#observer.recorded(batch);
    if (batch.heard > state.heard) state.heard += state.outcomes.splice(0, batch.heard - state.heard).length;
  }

  // Rule 2 holds although aborts are not remembered. A vote that arrives after an abort creates a new pending
  // transaction, which cannot commit: it lacks the votes that the first one consumed, and no vote is recorded twice.
  #onVote(shard: number, transaction: string, participants: readonly ParticipantId[], dependency: string | null): void {
    const dependencyOutcome = dependency === null ? 'commit' : this.outcomeOf(shard, dependency);
    let pending = this.#undecided.get(transaction);
    if (pending === undefined) {
      const missing = participants.map(([participant]) => participant);
      pending = { transaction, voted: [], missing, dependencies: [], dependents: [] };
      this.#undecided.set(transaction, pending);
    }
    const wasMissing = remove(pending.missing, shard);
    pending.voted.push(shard);
    if (dependency !== null && dependencyOutcome === undefined) {
      pending.dependencies.push(dependency);
      this.#undecided.get(dependency)?.dependents.push(transaction);
    }
    const allCurrent = participants.every((member) => this.isCurrent(member[0], member[1]));
    if (!wasMissing || !allCurrent || dependencyOutcome === 'abort') this.#decide(pending, 'abort');
    else if (awaitsNothing(pending)) this.#decide(pending, 'commit');
  }

  /**
   * Rule 4: an abort also aborts all dependents, and a commit also commits those that waited only for this transaction.
   */
  #decide(first: PendingTransaction, outcome: Outcome): void {
    const decided = [first];
    this.#undecided.delete(first.transaction);
    for (const { transaction, voted, dependents } of decided) {
      for (const shard of voted) {
        this.#shards[shard]?.outcomes.push([transaction, outcome]);
        this.#observer.decided(shard, transaction, outcome);
      }
      for (const name of dependents) {
        const dependent = this.#undecided.get(name);
        if (dependent === undefined || !remove(dependent.dependencies, transaction)) continue;
        if (outcome === 'commit' && !awaitsNothing(dependent)) continue;
        this.#undecided.delete(name);
        decided.push(dependent);
      }
    }
  }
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
}: StoredPendingTransaction): PendingTransaction {
  return {
    transaction,
    voted: [...voted],
    missing: [...missing],
    dependencies: [...dependencies],
    dependents: [...dependents],
  };
}
