// What a shard does between releasing a transaction's locks at its vote and hearing its outcome (rule 4).
//
// Everything that runs on the shard after such a released vote depends on it, whichever rows it touches. A released
// vote in turn depends on the one before, so a transaction need name only the latest. While one is undecided, the
// shard keeps the before-images of all that follows it. docs/log-service.md has the argument.

import type { Outcome } from '../log-service/log-service.js';
import { invariant } from '../runtime/invariant.js';
import type { LocalTransaction } from './storage/local-transaction.js';

export interface Dependent<Self> {
  /** The latest released vote that it may have seen. A transaction that has been rolled back has none. */
  dependency: ReleasedVote<Self> | undefined;
}

export interface ReleasedVote<Owner> {
  readonly transaction: string;
  outcome: Outcome | undefined;
  /** Its own local, and then those that SQLite committed before the next released vote, in that order. */
  locals: LocalTransaction[];
  /** Those whose `dependency` it is. */
  dependents: Set<Owner>;
  onCommit: (() => void)[];
}

export class Speculation<Owner extends Dependent<Owner>> {
  /** The undecided ones, oldest first. Each belongs to a transaction under way, which bounds them (rule 10). */
  readonly #votes: ReleasedVote<Owner>[] = [];

  get isActive(): boolean {
    return this.#votes.length > 0;
  }

  /** The owner is reading or writing the shard's present state. */
  observe(owner: Owner): void {
    const latest = this.#votes.at(-1);
    if (latest === undefined || latest === owner.dependency) return;
    this.forget(owner);
    owner.dependency = latest;
    latest.dependents.add(owner);
  }

  /** What the owner has seen no longer matters. */
  forget(owner: Owner): void {
    owner.dependency?.dependents.delete(owner);
    owner.dependency = undefined;
  }

  /** The transaction that the owner's vote has to name as its dependency. */
  dependencyOf({ dependency }: Owner): string | undefined {
    return dependency?.outcome === 'commit' ? undefined : dependency?.transaction;
  }

  /** Commits the owner's local in SQLite, where others see it. It is undone if an undecided vote aborts. */
  expose(owner: Owner, local: LocalTransaction): void {
    this.observe(owner);
    local.commit();
    this.#votes.at(-1)?.locals.push(local);
  }

  /** Exposes the local of a transaction that has voted, and makes all that follows depend on it. */
  release(owner: Owner, transaction: string, local: LocalTransaction): ReleasedVote<Owner> {
    const vote = { transaction, outcome: undefined, locals: [], dependents: new Set<Owner>(), onCommit: [] };
    this.#votes.push(vote);
    this.expose(owner, local);
    return vote;
  }

  /** Gives a callback for the log. `done` runs once the log has called it, and all that the owner saw has committed. */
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
   * Takes back the vote and all that came after it, and gives the transactions that it did so for, in their order.
   * `rollBack` undoes the local of one that still holds its locks. Those go first, since nothing has written over them.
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

/** Gives what the vote held. An idle transaction may point to the vote for long, and must not keep all that alive. */
function decide<Owner>(vote: ReleasedVote<Owner>, outcome: Outcome): ReleasedVote<Owner> {
  const before = { ...vote };
  vote.outcome = outcome;
  vote.locals = [];
  vote.dependents = new Set();
  vote.onCommit = [];
  return before;
}
