// Turns the coordinated log into outcomes. It is a pure function of the records applied, so every
// coordinator and every follower comes to the same ones. It never opens a payload.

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
  /** 0 until the shard's first claim. */
  incarnation: count,
  token: v.string(),
  /** How many runs of this incarnation count. */
  recorded: count,
  /** How many outcomes it has acknowledged, and those that follow them. */
  heard: count,
  outcomes: outcomesSchema,
});

const pendingTransactionSchema = v.object({
  transaction: v.string(),
  voted: v.array(count),
  missing: v.array(count),
  /** The undecided transactions that its votes depend on, and those whose votes depend on it. Format 1 has neither. */
  dependencies: v.optional(v.array(v.string())),
  dependents: v.optional(v.array(v.string())),
});

/** The ledger after every instance below `next`. */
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
  /** The run counts. Called when its votes have been applied, while `outcomeOf` knows all that it names. */
  recorded(batch: VoteBatch): void;
  /** Once for each shard whose commit vote was recorded. */
  decided(shard: number, transaction: string, outcome: Outcome): void;
  /** Called after the outcomes of all that the replaced incarnation voted on. */
  incarnated(shard: number): void;
}

export function emptySnapshot(shards: number): Snapshot {
  return { next: 0, accounts: Array.from({ length: shards }, () => newShardState(0, '')), undecided: [] };
}

export class Ledger {
  #next: number;
  readonly #shards: ShardState[];
  /** As many as the shards hold locks for: each ends by its last vote, a suspicion or a claim. */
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

  stateOf(shard: number): Readonly<ShardState> | undefined {
    return this.#shards[shard];
  }

  snapshot(): Snapshot {
    const undecided = Array.from(this.#undecided.values(), copyPending);
    return { next: this.#next, accounts: this.#shards.map(copyShardState), undecided };
  }

  /**
   * For a transaction that the shard has voted on, and whose outcome it has not yet acknowledged. Gives none while
   * that is undecided. Any other transaction reads as aborted, so nothing can commit by depending on it.
   */
  outcomeOf(shard: number, transaction: string): Outcome | undefined {
    if (this.#undecided.get(transaction)?.voted.includes(shard)) return undefined;
    return this.#shards[shard]?.outcomes.findLast(([decided]) => decided === transaction)?.[1] ?? 'abort';
  }

  /** Applies the records of the next `instances` instances. */
  apply(records: readonly LogRecord[], instances: number): void {
    for (const record of records) {
      const state = this.#shards[record.shard];
      if (state === undefined) continue;
      if (record.type === 'claim') this.#onClaim(record, state);
      else this.#onBatch(record, state);
    }
    this.#next += instances;
  }

  /** Rule 3: the votes of a replaced incarnation do not count, and a transaction that ran on one aborts. */
  isCurrent(shard: number, incarnation: number): boolean {
    return this.#shards[shard]?.incarnation === incarnation;
  }

  /** Rule 4: a run may have seen the effects of all before it, so it counts only straight after them. */
  isInSequence(batch: VoteBatch, state: ShardState): boolean {
    return batch.sequence === state.recorded;
  }

  /** Rule 6: a claim is an abort vote for everybody whom the shard's transactions still wait for. */
  abortTransactionsOf(shard: number): void {
    for (const pending of this.#undecided.values()) {
      if (pending.voted.includes(shard) || pending.missing.includes(shard)) this.#decide(pending, 'abort');
    }
  }

  #onClaim({ shard, replaces, token }: IncarnationClaim, state: ShardState): void {
    if (replaces !== state.incarnation) return;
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

  // Rule 2 needs no memory of aborts. A vote that comes after one opens a new ballot, which cannot commit:
  // it lacks the votes that the first ballot took, and those are never recorded twice.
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

  /** Rule 4: an abort takes all dependents with it, and a commit frees those that waited only for this one. */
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

/** Tells whether the list held the item. */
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
