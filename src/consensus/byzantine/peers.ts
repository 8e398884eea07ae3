// What a replica has lately heard from the other acceptors. None of it is signed, and only speed depends on it.

import type { NodeId } from '../../runtime/network.js';
import type { ReplicaContext } from './context.js';
import type { InstanceMessage } from './messages.js';

const SILENCE_MS = 1500;
const MAX_EARLY_MESSAGES = 32;

export class Peers {
  readonly #context: ReplicaContext;
  readonly #others: readonly NodeId[];
  readonly #heardMs = new Map<NodeId, number>();
  /** Each acceptor's latest messages about instances that are not open here yet. */
  readonly #early = new Map<NodeId, InstanceMessage[]>();
  #turn = 0;

  constructor(context: ReplicaContext) {
    const { members, self } = context.rules;
    this.#context = context;
    this.#others = members.filter((member) => member !== self);
    for (const other of this.#others) this.heard(other);
  }

  get trouble(): string | undefined {
    const { members, quorum, faults } = this.#context.rules;
    const longAgoMs = this.#context.runtime.clock.nowMs() - SILENCE_MS;
    const silent = this.#others.filter((other) => (this.#heardMs.get(other) ?? 0) < longAgoMs);
    if (silent.length <= faults) return undefined;
    return `${quorum} of ${members.length} log nodes are needed, and there is no answer from ${silent.join(', ')}`;
  }

  heard(from: NodeId): void {
    this.#heardMs.set(from, this.#context.runtime.clock.nowMs());
  }

  /** Each of the others in turn, so that a liar delays this replica by one turn only. */
  nextToAsk(): NodeId {
    return this.#others[this.#turn++ % this.#others.length] as NodeId;
  }

  holdEarly(from: NodeId, message: InstanceMessage): void {
    this.#early.set(from, [...(this.#early.get(from) ?? []), message].slice(-MAX_EARLY_MESSAGES));
  }

  /** Removes and returns the held messages whose instance has been opened. */
  takeDue(): InstanceMessage[] {
    const { next } = this.#context.store;
    const due = [...this.#early.values()].flat().filter(({ instance }) => instance === next);
    for (const [from, messages] of this.#early) {
      this.#early.set(
        from,
        messages.filter(({ instance }) => instance > next),
      );
    }
    return due;
  }
}
