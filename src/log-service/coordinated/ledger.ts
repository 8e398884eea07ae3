// Turns the coordinated log into outcomes. It is a pure function of the records applied, so every
// coordinator and every follower comes to the same ones. It never opens a payload.

import * as v from 'valibot';
import { count } from '../../runtime/shapes.js';
import type { Outcome } from '../log-service.js';
import { type Claim, dependenciesOf, type LogRecord, type Member, type Run } from './records.js';

export const outcomesSchema = v.array(v.tuple([v.string(), v.picklist(['commit', 'abort'])]));

const accountSchema = v.object({
  /** 0 until the shard's first claim. */
  incarnation: count,
  token: v.string(),
  /** How many runs of this incarnation count. */
  recorded: count,
  /** How many outcomes it has acknowledged, and those that follow them. */
  heard: count,
  outcomes: outcomesSchema,
});

const ballotSchema = v.object({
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
  accounts: v.array(accountSchema),
  undecided: v.array(ballotSchema),
});

export type Snapshot = v.InferOutput<typeof snapshotSchema>;
export type Account = v.InferOutput<typeof accountSchema>;
type StoredBallot = v.InferOutput<typeof ballotSchema>;
type Ballot = StoredBallot & { dependencies: string[]; dependents: string[] };

export interface LedgerObserver {
  /** The run counts. Called when its votes have been applied, while `outcomeOf` knows all that it names. */
  recorded(run: Run): void;
  /** Once for each shard whose commit vote was recorded. */
  decided(shard: number, transaction: string, outcome: Outcome): void;
  /** Called after the outcomes of all that the replaced incarnation voted on. */
  incarnated(shard: number): void;
}

export function emptySnapshot(shards: number): Snapshot {
  return { next: 0, accounts: Array.from({ length: shards }, () => newAccount(0, '')), undecided: [] };
}

export class Ledger {
  #next: number;
  readonly #accounts: Account[];
  /** As many as the shards hold locks for: each ends by its last vote, a suspicion or a claim. */
  readonly #undecided: Map<string, Ballot>;
  readonly #observer: LedgerObserver;

  constructor(snapshot: Snapshot, observer: LedgerObserver) {
    this.#next = snapshot.next;
    this.#accounts = snapshot.accounts.map(copyAccount);
    this.#undecided = new Map(snapshot.undecided.map((ballot) => [ballot.transaction, copyBallot(ballot)]));
    this.#observer = observer;
  }

  /** The first instance not yet applied. */
  get next(): number {
    return this.#next;
  }

  account(shard: number): Readonly<Account> | undefined {
    return this.#accounts[shard];
  }

  snapshot(): Snapshot {
    const undecided = Array.from(this.#undecided.values(), copyBallot);
    return { next: this.#next, accounts: this.#accounts.map(copyAccount), undecided };
  }

  /**
   * For a transaction that the shard has voted on, and whose outcome it has not yet acknowledged. Gives none while
   * that is undecided. Any other transaction reads as aborted, so nothing can commit by depending on it.
   */
  outcomeOf(shard: number, transaction: string): Outcome | undefined {
    if (this.#undecided.get(transaction)?.voted.includes(shard)) return undefined;
    return this.#accounts[shard]?.outcomes.findLast(([decided]) => decided === transaction)?.[1] ?? 'abort';
  }

  /** Applies the records of the next `instances` instances. */
  apply(records: readonly LogRecord[], instances: number): void {
    for (const record of records) {
      const account = this.#accounts[record.shard];
      if (account === undefined) continue;
      if (record.type === 'claim') this.#onClaim(record, account);
      else this.#onRun(record, account);
    }
    this.#next += instances;
  }

  /** Rule 3: the votes of a replaced incarnation do not count, and a transaction that ran on one aborts. */
  isCurrent(shard: number, incarnation: number): boolean {
    return this.#accounts[shard]?.incarnation === incarnation;
  }

  /** Rule 4: a run may have seen the effects of all before it, so it counts only straight after them. */
  isInSequence(run: Run, account: Account): boolean {
    return run.sequence === account.recorded;
  }

  /** Rule 6: a claim is an abort vote for everybody whom the shard's transactions still wait for. */
  settleTransactionsOf(shard: number): void {
    for (const ballot of this.#undecided.values()) {
      if (ballot.voted.includes(shard) || ballot.missing.includes(shard)) this.#decide(ballot, 'abort');
    }
  }

  #onClaim({ shard, replaces, token }: Claim, account: Account): void {
    if (replaces !== account.incarnation) return;
    this.settleTransactionsOf(shard);
    this.#accounts[shard] = newAccount(replaces + 1, token);
    this.#observer.incarnated(shard);
  }

  #onRun(run: Run, account: Account): void {
    if (!this.isCurrent(run.shard, run.incarnation) || !this.isInSequence(run, account)) return;
    account.recorded++;
    const dependencyOf = dependenciesOf(run);
    for (const [piece, transaction, participants] of run.headers) {
      this.#onVote(run.shard, transaction, participants, dependencyOf(piece));
    }
    for (const transaction of run.suspected) {
      const ballot = this.#undecided.get(transaction);
      if (ballot !== undefined && ballot.missing.length > 0) this.#decide(ballot, 'abort');
    }
    this.#observer.recorded(run);
    if (run.heard > account.heard) account.heard += account.outcomes.splice(0, run.heard - account.heard).length;
  }

  // Rule 2 needs no memory of aborts. A vote that comes after one opens a new ballot, which cannot commit:
  // it lacks the votes that the first ballot took, and those are never recorded twice.
  #onVote(shard: number, transaction: string, participants: readonly Member[], dependency: string | null): void {
    const dependencyOutcome = dependency === null ? 'commit' : this.outcomeOf(shard, dependency);
    let ballot = this.#undecided.get(transaction);
    if (ballot === undefined) {
      const missing = participants.map(([participant]) => participant);
      ballot = { transaction, voted: [], missing, dependencies: [], dependents: [] };
      this.#undecided.set(transaction, ballot);
    }
    const wasMissing = remove(ballot.missing, shard);
    ballot.voted.push(shard);
    if (dependency !== null && dependencyOutcome === undefined) {
      ballot.dependencies.push(dependency);
      this.#undecided.get(dependency)?.dependents.push(transaction);
    }
    const allCurrent = participants.every((member) => this.isCurrent(member[0], member[1]));
    if (!wasMissing || !allCurrent || dependencyOutcome === 'abort') this.#decide(ballot, 'abort');
    else if (awaitsNothing(ballot)) this.#decide(ballot, 'commit');
  }

  /** Rule 4: an abort takes all dependents with it, and a commit frees those that waited only for this one. */
  #decide(first: Ballot, outcome: Outcome): void {
    const decided = [first];
    this.#undecided.delete(first.transaction);
    for (const { transaction, voted, dependents } of decided) {
      for (const shard of voted) {
        this.#accounts[shard]?.outcomes.push([transaction, outcome]);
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

function awaitsNothing({ missing, dependencies }: Ballot): boolean {
  return missing.length === 0 && dependencies.length === 0;
}

/** Tells whether the list held the item. */
function remove<Item>(list: Item[], item: Item): boolean {
  const index = list.indexOf(item);
  if (index >= 0) list.splice(index, 1);
  return index >= 0;
}

function newAccount(incarnation: number, token: string): Account {
  return { incarnation, token, recorded: 0, heard: 0, outcomes: [] };
}

function copyAccount(account: Account): Account {
  return { ...account, outcomes: [...account.outcomes] };
}

function copyBallot({ transaction, voted, missing, dependencies = [], dependents = [] }: StoredBallot): Ballot {
  return {
    transaction,
    voted: [...voted],
    missing: [...missing],
    dependencies: [...dependencies],
    dependents: [...dependents],
  };
}
