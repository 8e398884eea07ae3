// The read fences on which an incarnation is waiting (rule 5). A shard raises a fence before it gives an answer that no
// commit vote backs, such as the rows of a read. The fence passes when both of these hold:
//   - The single-shard votes cast before it have committed.
//   - An exchange with a quorum, started after the fence was raised, has confirmed that the incarnation is current.

import Denque from 'denque';

interface Fence {
  readonly number: number;
  readonly singleShardVotesBefore: number;
  readonly done: () => void;
}

export class Fences {
  readonly #waiting = new Denque<Fence>();
  #raised = 0;
  #confirmed = 0;
  #singleShardVotesCast = 0;
  #singleShardVotesCommitted = 0;

  /** How many fences have been raised. An exchange with a quorum that starts now can confirm them all. */
  get raised(): number {
    return this.#raised;
  }

  get confirmed(): number {
    return this.#confirmed;
  }

  get waiting(): number {
    return this.#waiting.length;
  }

  raise(done: () => void): void {
    this.#waiting.push({ number: ++this.#raised, singleShardVotesBefore: this.#singleShardVotesCast, done });
  }

  singleShardVoteCast(): void {
    this.#singleShardVotesCast++;
  }

  singleShardVoteCommitted(): void {
    this.#singleShardVotesCommitted++;
    this.#pass();
  }

  /**
   * Confirms the first `raised` fences: an exchange that started after they were raised found the incarnation current.
   */
  confirm(raised: number): void {
    if (raised <= this.#confirmed || raised > this.#raised) return;
    this.#confirmed = raised;
    this.#pass();
  }

  /** Without this check, a reader could be shown a write that a crash then undoes. */
  hasCommitted(singleShardVotes: number): boolean {
    return singleShardVotes <= this.#singleShardVotesCommitted;
  }

  /** Without this check, a replaced incarnation could answer from its stale state. */
  isConfirmed(fence: number): boolean {
    return fence <= this.#confirmed;
  }

  clear(): void {
    this.#waiting.clear();
  }

  #pass(): void {
    for (let fence = this.#waiting.peekFront(); fence !== undefined; fence = this.#waiting.peekFront()) {
      if (!this.isConfirmed(fence.number) || !this.hasCommitted(fence.singleShardVotesBefore)) return;
      this.#waiting.shift();
      fence.done();
    }
  }
}
