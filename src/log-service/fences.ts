// An incarnation's waiting read fences (rule 5). A fence passes when the lone votes cast before it have
// committed, and the incarnation was confirmed by a round that started after it.

import { Queue } from './queue.js';

interface Fence {
  readonly number: number;
  readonly singleShardVotesBefore: number;
  readonly done: () => void;
}

export class Fences {
  readonly #waiting = new Queue<Fence>();
  #raised = 0;
  #confirmed = 0;
  #singleShardVotesCast = 0;
  #singleShardVotesCommitted = 0;

  /** How many fences there have been. A round that starts now can confirm them all. */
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

  /** A round that started when `raised` had this value has found the incarnation current. */
  confirm(raised: number): void {
    if (raised <= this.#confirmed || raised > this.#raised) return;
    this.#confirmed = raised;
    this.#pass();
  }

  /** Otherwise a reader could be shown a write that a crash then takes back. */
  hasCommitted(singleShardVotes: number): boolean {
    return singleShardVotes <= this.#singleShardVotesCommitted;
  }

  /** Otherwise a replaced incarnation could answer from its old state. */
  isConfirmed(fence: number): boolean {
    return fence <= this.#confirmed;
  }

  clear(): void {
    this.#waiting.clear();
  }

  #pass(): void {
    for (let fence = this.#waiting.first; fence !== undefined; fence = this.#waiting.first) {
      if (!this.isConfirmed(fence.number) || !this.hasCommitted(fence.singleShardVotesBefore)) return;
      this.#waiting.shift();
      fence.done();
    }
  }
}
