// Turns the coordinated log into outcomes. It is a pure function of the records applied, so every
// coordinator and every follower comes to the same ones. It never opens a payload.

import * as v from 'valibot';
import { count } from '../../runtime/shapes.js';
import type { Outcome } from '../log-service.js';
import type { Claim, LogRecord, Member, Run } from './records.js';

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

const ballotSchema = v.object({ transaction: v.string(), voted: v.array(count), missing: v.array(count) });

/** The ledger after every instance below `next`. */
export const snapshotSchema = v.object({
  next: count,
  accounts: v.array(accountSchema),
  undecided: v.array(ballotSchema),
});

export type Snapshot = v.InferOutput<typeof snapshotSchema>;
export type Account = v.InferOutput<typeof accountSchema>;
type Ballot = v.InferOutput<typeof ballotSchema>;

export interface LedgerObserver {
  /** The run counts. Called before any outcome of its votes. */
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
    if (run.heard > account.heard) account.heard += account.outcomes.splice(0, run.heard - account.heard).length;
    this.#observer.recorded(run);
    for (const [, transaction, participants] of run.headers) this.#onVote(run.shard, transaction, participants);
    for (const transaction of run.suspected) {
      const ballot = this.#undecided.get(transaction);
      if (ballot !== undefined) this.#decide(ballot, 'abort');
    }
  }

  // Rule 2 needs no memory of aborts. A vote that comes after one opens a new ballot, which cannot commit:
  // it lacks the votes that the first ballot took, and those are never recorded twice.
  #onVote(shard: number, transaction: string, participants: readonly Member[]): void {
    let ballot = this.#undecided.get(transaction);
    if (ballot === undefined) {
      ballot = { transaction, voted: [], missing: participants.map(([participant]) => participant) };
      this.#undecided.set(transaction, ballot);
    }
    const place = ballot.missing.indexOf(shard);
    if (place >= 0) ballot.missing.splice(place, 1);
    ballot.voted.push(shard);
    if (place < 0 || !participants.every((member) => this.isCurrent(member[0], member[1]))) {
      this.#decide(ballot, 'abort');
    } else if (ballot.missing.length === 0) {
      this.#decide(ballot, 'commit');
    }
  }

  #decide({ transaction, voted }: Ballot, outcome: Outcome): void {
    this.#undecided.delete(transaction);
    for (const shard of voted) {
      this.#accounts[shard]?.outcomes.push([transaction, outcome]);
      this.#observer.decided(shard, transaction, outcome);
    }
  }
}

function newAccount(incarnation: number, token: string): Account {
  return { incarnation, token, recorded: 0, heard: 0, outcomes: [] };
}

function copyAccount(account: Account): Account {
  return { ...account, outcomes: [...account.outcomes] };
}

function copyBallot({ transaction, voted, missing }: Ballot): Ballot {
  return { transaction, voted: [...voted], missing: [...missing] };
}
