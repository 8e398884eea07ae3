// Numbered requests to log nodes, each sent again until its caller ends it.

import type { Network, Service } from '../runtime/network.js';
import type { Cancel, Random } from '../runtime/runtime.js';
import type { LogNodeSet, Stamped, Voter } from './quorum.js';
import type { Retrier } from './retrier.js';

/** A random start, so that a late reply to an earlier life of this node matches no request. */
export function firstRequestId(random: Random): number {
  return Math.floor(random.next() * 2 ** 26) * 2 ** 26 + Math.floor(random.next() * 2 ** 26);
}

export class Calls<Reply> {
  readonly #retrier: Retrier;
  readonly #handlers = new Map<number, (voter: Voter, reply: Reply) => void>();
  #nextId: number;

  constructor(retrier: Retrier, random: Random) {
    this.#retrier = retrier;
    this.#nextId = firstRequestId(random);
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

  /** For a service whose every message answers a call. */
  listen(network: Network, service: Service<Stamped<Reply & { readonly id: number }>>, logNodes: LogNodeSet): Cancel {
    return network.listen(service, (from, { stamp, body }) => {
      const voter = logNodes.admit(from, stamp);
      if (voter) this.deliver(body.id, voter, body);
    });
  }

  deliver(id: number, voter: Voter, reply: Reply): void {
    this.#handlers.get(id)?.(voter, reply);
  }
}
