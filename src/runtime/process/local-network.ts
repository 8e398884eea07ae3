// Implements `Network` between the parts of one process. Messages pass by reference, in order, through the work queue.

import type { Network, NodeId, Service } from '../network.js';
import { Dispatcher } from './dispatcher.js';
import type { WorkQueue } from './work-queue.js';

export class LocalNetwork extends Dispatcher implements Network {
  readonly self: NodeId;
  readonly #queue: WorkQueue;
  readonly #members: Map<NodeId, LocalNetwork>;

  /** Connects this endpoint to all the others that were given the same `members` map. */
  constructor(self: NodeId, queue: WorkQueue, members: Map<NodeId, LocalNetwork>) {
    super();
    this.self = self;
    this.#queue = queue;
    this.#members = members.set(self, this);
  }

  send<Message>(to: NodeId, service: Pick<Service<Message>, 'name'>, message: Message): void {
    const member = this.#members.get(to);
    if (member) this.#queue.push(() => member.deliver(this.self, service.name, message));
  }

  protected deliver(from: NodeId, service: string, message: unknown): void {
    this.listenerOf(service)?.receive(from, message);
  }

  override close(): void {
    super.close();
    if (!this.#members.delete(this.self)) return;
    for (const member of this.#members.values()) this.#queue.push(() => member.disconnected(this.self));
  }
}
