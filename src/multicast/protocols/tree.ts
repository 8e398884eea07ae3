// ByzCast's overlay (Coelho, Algorithm 3), for crashes only. The groups form a binary tree with group 0 at its root. The
// lowest common ancestor of a message's destinations logs it first, and each group passes it on down in the order of its
// own log. It takes three steps for each level, and is genuine only for messages to one group. The paper counts copies of
// a message from the parent's replicas. Here the channel numbers them, which also keeps their order.

import { destinationsOf, type Envelope } from '../envelope.js';
import type { Entry } from '../records.js';
import type { Group, Protocol, ProtocolRules } from './protocol.js';

export class Tree implements Protocol {
  readonly held = 0;
  protected readonly group: Group;

  constructor(group: Group) {
    this.group = group;
  }

  submit(envelope: Envelope): void {
    const { self, count } = this.group;
    const destinations = destinationsOf(envelope.message, count);
    for (const child of [2 * self + 1, 2 * self + 2]) {
      const isReached = destinations.some((group) => commonAncestor(group, child) === child);
      if (isReached) this.group.send(child, { timestamp: 0, envelope });
    }
    if (destinations.includes(self)) this.group.deliver(envelope);
  }

  receive(_: number, { envelope }: Entry): void {
    if (envelope) this.submit(envelope);
  }
}

function commonAncestor(first: number, second: number): number {
  if (first === second) return first;
  return commonAncestor(Math.min(first, second), (Math.max(first, second) - 1) >> 1);
}

export const TREE: ProtocolRules = {
  start: (group) => new Tree(group),
  entrances: (destinations) => [destinations.reduce(commonAncestor)],
};
