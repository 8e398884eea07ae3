// Read barriers. A barrier passes when a quorum of acceptors has answered a request that was sent after the barrier was
// raised. A leader asks them to confirm that they have promised no higher round. All barriers raised in one turn of the
// event loop share one numbered request. A reply to a later request also counts for the earlier ones. A reply to an
// earlier request never counts for a later one, because the log may have moved on in between.

import type { Cancel } from '../../runtime/runtime.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorRequest, acceptorService } from './messages.js';

interface Batch {
  readonly sequence: number;
  readonly confirmed: Tally;
  readonly waiters: readonly (() => void)[];
}

export class Barriers {
  readonly #context: ProposerContext;
  readonly #request: (sequence: number) => AcceptorRequest;
  readonly #asked: Batch[] = [];
  #unasked: (() => void)[] = [];
  #sequence = 0;
  #stopAsking: Cancel | undefined;
  #stopped = false;

  constructor(context: ProposerContext, request: (sequence: number) => AcceptorRequest) {
    this.#context = context;
    this.#request = request;
  }

  raise(done: () => void): void {
    if (this.#unasked.push(done) === 1) this.#context.runtime.clock.defer(() => this.#askForBatch());
  }

  /** Sends the latest request again. */
  ask(): void {
    this.#context.logNodes.ask(acceptorService, this.#request(this.#sequence));
  }

  onConfirmed(voter: Voter, sequence: number): void {
    let passed = 0;
    for (const [at, batch] of this.#asked.entries()) {
      if (batch.sequence > sequence) break;
      if (batch.confirmed.add(voter)) passed = at + 1;
    }
    if (passed === 0) return;
    const batches = this.#asked.splice(0, passed);
    this.#stopAsking?.();
    this.#stopAsking = undefined;
    this.#keepAsking();
    for (const { waiters } of batches) for (const done of waiters) if (!this.#stopped) done();
  }

  stop(): void {
    this.#stopped = true;
    this.#stopAsking?.();
  }

  #askForBatch(): void {
    if (this.#stopped) return;
    this.#asked.push({
      sequence: ++this.#sequence,
      confirmed: new Tally(this.#context.logNodes),
      waiters: this.#unasked,
    });
    this.#unasked = [];
    this.ask();
    this.#keepAsking();
  }

  #keepAsking(): void {
    if (this.#asked.length > 0) this.#stopAsking ??= this.#context.retrier.repeat(() => this.ask());
  }
}
