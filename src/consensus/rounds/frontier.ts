// Lets a coordinator find out that it is up to date (rule 5). In planned rounds no coordinator knows of every decision,
// not even the leader. But each decided instance has the votes of a majority of the acceptors. So the coordinator asks a
// majority for the highest instance that they have voted in, and waits until it has delivered that one.

import Denque from 'denque';
import { Barriers } from '../paxos/barriers.js';
import type { ProposerContext } from '../paxos/context.js';
import type { LearnerReply } from '../paxos/messages.js';
import type { Voter } from '../quorum.js';
import type { Delivery } from './delivery.js';

export class Frontier {
  readonly #delivery: Delivery;
  /** Tells the answers to this process from late ones to an earlier process of the same name. */
  readonly #token: string;
  readonly #barriers: Barriers;
  readonly #waiting = new Denque<{ readonly below: number; readonly done: () => void }>();
  #highestReported = 0;

  constructor(context: ProposerContext, log: string, delivery: Delivery) {
    const token = context.runtime.random.token();
    this.#delivery = delivery;
    this.#token = token;
    this.#barriers = new Barriers(context, (sequence) => ({ type: 'frontier', log, token, sequence }));
  }

  await(done: () => void): void {
    this.#barriers.raise(() => {
      this.#delivery.expect(this.#highestReported);
      this.#waiting.push({ below: this.#highestReported, done });
      this.pass();
    });
  }

  onReply(voter: Voter, { token, sequence, below }: LearnerReply<'frontier'>): void {
    if (token !== this.#token) return;
    this.#highestReported = Math.max(this.#highestReported, below);
    this.#barriers.onConfirmed(voter, sequence);
  }

  /** Call this whenever the delivery has advanced. */
  pass(): void {
    while ((this.#waiting.peekFront()?.below ?? Number.POSITIVE_INFINITY) <= this.#delivery.next) {
      this.#waiting.shift()?.done();
    }
  }

  close(): void {
    this.#barriers.stop();
    this.#waiting.clear();
  }
}
