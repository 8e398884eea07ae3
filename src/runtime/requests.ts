// Request and reply over a network that may lose, duplicate or reorder messages. Each request gets an id, is sent
// again until its caller ends it, and is handed the replies that carry its id. The caller chooses where each copy goes,
// and decides which replies are enough. A request must therefore be safe to receive twice.

import type { Backoff, Retrier } from './retrier.js';
import type { Cancel, Random } from './runtime.js';

/** Ids start at a random number, so that a late reply to an earlier process of the same name matches no request. */
export function firstRequestId(random: Random): number {
  return Math.floor(random.next() * 2 ** 26) * 2 ** 26 + Math.floor(random.next() * 2 ** 26);
}

export class Requests<Sender, Reply> {
  readonly #retrier: Retrier;
  /** The open requests, in the order of their ids. */
  readonly #receivers = new Map<number, (sender: Sender, reply: Reply) => void>();
  #nextId: number;

  constructor(retrier: Retrier, random: Random) {
    this.#retrier = retrier;
    this.#nextId = firstRequestId(random);
  }

  /** Returns an id above all earlier ones, for a message that is sent only once. */
  newId(): number {
    return this.#nextId++;
  }

  /** Calls `send` now, and again as `Retrier.start` does, until the returned function ends the request. */
  start(
    send: (id: number) => void,
    receive: (sender: Sender, reply: Reply) => void,
    firstWaitMs?: number,
    backoff?: Backoff,
  ): Cancel {
    const id = this.newId();
    this.#receivers.set(id, receive);
    const stopSending = this.#retrier.start(() => send(id), firstWaitMs, backoff);
    return () => {
      stopSending();
      this.#receivers.delete(id);
    };
  }

  /** Hands a reply to the request with this id. A reply to a request that has ended is dropped. */
  deliver(id: number, sender: Sender, reply: Reply): void {
    this.#receivers.get(id)?.(sender, reply);
  }

  /** Hands a reply to the request with this id, and to every open request that was started before it. */
  deliverUpTo(id: number, sender: Sender, reply: Reply): void {
    for (const [open, receive] of this.#receivers) if (open <= id) receive(sender, reply);
  }
}
