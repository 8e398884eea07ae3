// Keeps track of speculation: what a shard runs between a released vote and its outcome (rule 4). A released vote is a
// commit vote at which the shard frees the transaction's row locks, without waiting for the outcome.
//
// Every transaction that runs on the shard after a released vote depends on that vote, whichever rows it touches. Each
// released vote depends on the previous one, so a transaction need name only the latest. While a released vote is
// undecided, the shard keeps the undo records of all that follows it. docs/log-service.md says why this is safe.

import type { Outcome } from '../log-service/log-service.js';
import { invariant } from '../runtime/invariant.js';
import type { LocalTransaction } from './storage/local-transaction.js';

export interface Dependent<Self> {
  /** The latest released vote whose writes the transaction may have seen. It has none once it is rolled back. */
  dependency: ReleasedVote<Self> | undefined;
}

export interface ReleasedVote<Owner> {
  readonly transaction: string;
  outcome: Outcome | undefined;
  /** The voter's own local transaction, and then those that SQLite committed before the next released vote. */
  locals: LocalTransaction[];
  /** The transactions that have this vote as their `dependency`. */
  dependents: Set<Owner>;
  onCommit: (() => void)[];
}

export class Speculation<Owner extends Dependent<Owner>> {
  /** The undecided released votes, oldest first. The limit on transactions under way bounds them (rule 10). */
  readonly #votes: ReleasedVote<Owner>[] = [];

  get isActive(): boolean {
    return this.#votes.length > 0;
  }

  /** Notes that the owner is reading or writing the shard's present state, and so depends on the latest vote. */
  observe(owner: Owner): void {
    const latest = this.#votes.at(-1);
    if (latest === undefined || latest === owner.dependency) return;
    this.forget(owner);
    owner.dependency = latest;
    latest.dependents.add(owner);
  }

  /** Drops the owner's dependency, since what it has seen no longer matters. */
  forget(owner: Owner): void {
    owner.dependency?.dependents.delete(owner);
    owner.dependency = undefined;
  }

  /** The transaction that the owner's vote has to name as its dependency. */
  dependencyOf({ dependency }: Owner): string | undefined {
    return dependency?.outcome === 'commit' ? undefined : dependency?.transaction;
  }

  /** Commits a local transaction in SQLite, where others see it. It will be undone if an undecided vote aborts. */
  expose(owner: Owner, local: LocalTransaction): void {
    this.observe(owner);
    local.commit();
    this.#votes.at(-1)?.locals.push(local);
  }

  /** Exposes the writes of a transaction that has voted, and makes all that follows depend on its vote. */
  release(owner: Owner, transaction: string, local: LocalTransaction): ReleasedVote<Owner> {
    const vote = { transaction, outcome: undefined, locals: [], dependents: new Set<Owner>(), onCommit: [] };
    this.#votes.push(vote);
    this.expose(owner, local);
    return vote;
  }

  /**
   * Returns a callback for the log. `done` runs once the log has called it and the owner's dependency has committed.
   */
  onceCommitted({ dependency }: Owner, done: () => void): () => void {
    if (dependency === undefined || dependency.outcome === 'commit') return done;
    let awaited = 2;
    const arrive = (): void => {
      if (--awaited === 0) done();
    };
    dependency.onCommit.push(arrive);
    return arrive;
  }

  commit(vote: ReleasedVote<Owner>): void {
    invariant(this.#votes.shift() === vote, 'released votes commit in their order');
    for (const done of decide(vote, 'commit').onCommit) done();
  }

  /**
   * Undoes the vote and all that came after it, and returns the transactions that were undone, in their order.
   * `rollBack` undoes a transaction that still holds its locks. Those are undone first, since nothing has written over
   * their rows.
   */
  abort(vote: ReleasedVote<Owner>, rollBack: (owner: Owner) => void): Owner[] {
    invariant(vote.outcome === undefined, 'a vote is taken back once');
    const doomed = this.#votes.splice(this.#votes.indexOf(vote)).map((each) => decide(each, 'abort'));
    const dependents = doomed.flatMap((each) => [...each.dependents]);
    for (const owner of dependents) rollBack(owner);
    for (const local of doomed.flatMap((each) => each.locals).reverse()) local.undoCommit();
    for (const owner of dependents) this.forget(owner);
    return dependents;
  }
}

/**
 * Records the outcome, empties the vote, and returns what it held. An idle transaction may point to the vote for a long
 * time, and must not keep all that alive.
 */
function decide<Owner>(vote: ReleasedVote<Owner>, outcome: Outcome): ReleasedVote<Owner> {
  const before = { ...vote };
  vote.outcome = outcome;
  vote.locals = [];
  vote.dependents = new Set();
  vote.onCommit = [];
  return before;
}
