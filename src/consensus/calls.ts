// Numbered requests to log nodes, each sent again until its caller ends it.

import type { Cancel, Random } from '../runtime/runtime.js';
import type { Voter } from './quorum.js';
import type { Retrier } from './retrier.js';

export class Calls<Reply> {
  readonly #retrier: Retrier;
  readonly #handlers = new Map<number, (voter: Voter, reply: Reply) => void>();
  #nextId: number;

  constructor(retrier: Retrier, random: Random) {
    this.#retrier = retrier;
    // A random start, so that a late reply to an earlier life of this node matches no call.
    this.#nextId = Math.floor(random.next() * 2 ** 26) * 2 ** 26 + Math.floor(random.next() * 2 ** 26);
  }

  start(send: (id: number) => void, receive: (voter: Voter, reply: Reply) => void): Cancel {
    const id = this.#nextId++;
    this.#handlers.set(id, receive);
    const stopSending = this.#retrier.start(() => send(id));
    return () => {
      stopSending();
      this.#handlers.delete(id);
    };
  }

  deliver(id: number, voter: Voter, reply: Reply): void {
    this.#handlers.get(id)?.(voter, reply);
  }
}
