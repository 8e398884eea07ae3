// Tells a replica when it has delivered all that was decided before some moment (rule 5), without believing any one
// acceptor. It asks them all how far they have voted, and waits until it has caught up with a quorum of the answers.
// One of those comes from a voter of each decision that is honest, or whose trusted counter lets it hide nothing. A liar
// that names a distant instance is simply not among them.

import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import type { ReplicaContext } from './context.js';
import { digestOf } from './keyring.js';
import type { MessageOf, Statement } from './messages.js';

interface Poll {
  readonly waiters: readonly (() => void)[];
  readonly reaches: Map<NodeId, number>;
  readonly end: () => void;
}

export class Frontier {
  readonly #context: ReplicaContext;
  readonly #delivered: () => number;
  readonly #requests: Requests<undefined, Statement>;
  #poll: Poll | undefined;
  /** Those who came after the present poll began share the next. */
  #waiting: (() => void)[] = [];

  constructor(context: ReplicaContext, delivered: () => number) {
    this.#context = context;
    this.#delivered = delivered;
    this.#requests = new Requests(context.retrier, context.runtime.random);
  }

  wait(done: () => void): void {
    this.#waiting.push(done);
    this.#ask();
  }

  onAsk(from: NodeId, { id, nonce }: MessageOf<'ask-reach'>, instance: number): void {
    const reach = this.#context.rules.sign({ kind: 'reach', instance, round: 0, lanes: [nonce] });
    this.#context.send([from], { type: 'reach', id, reach });
  }

  onReach({ id, reach }: MessageOf<'reach'>): void {
    this.#requests.deliver(id, undefined, reach);
  }

  /** Call this when more has been delivered. */
  check(): void {
    if (!this.#poll) return;
    const { waiters, reaches, end } = this.#poll;
    const delivered = this.#delivered();
    if ([...reaches.values()].filter((reach) => reach <= delivered).length < this.#context.rules.quorum) return;
    end();
    this.#poll = undefined;
    this.#ask();
    for (const done of waiters) done();
  }

  #ask(): void {
    if (this.#poll || this.#waiting.length === 0) return;
    const { keyring, rules, runtime } = this.#context;
    // Nobody else can compute this, so a liar cannot collect the answers ahead of time.
    const nonce = digestOf(keyring.sign(rules.self, `nonce ${runtime.random.token()}`));
    const reaches = new Map<NodeId, number>();
    const end = this.#requests.start(
      (id) => this.#context.send(rules.members, { type: 'ask-reach', id, nonce }),
      (_, reach) => {
        const { signer, instance } = reach;
        if (instance >= (reaches.get(signer) ?? Infinity)) return;
        if (!rules.verify(reach, { kind: 'reach', instance, lanes: [nonce] })) return;
        reaches.set(signer, instance);
        this.check();
      },
    );
    this.#poll = { waiters: this.#waiting, reaches, end };
    this.#waiting = [];
  }
}
