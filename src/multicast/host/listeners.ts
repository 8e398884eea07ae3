// Knows where each shard's latest incarnation runs, and sends it its letters. Every coordinator keeps this, so that a new
// leader can deliver at once. Nothing here is needed for safety: a receiver takes letters only in order, and once.

import type { Network, NodeId } from '../../runtime/network.js';
import { receiverService } from '../messages.js';
import type { Receipt } from '../records.js';
import type { Letter } from './mailboxes.js';

const MAX_PAGE_LETTERS = 512;

interface Listener {
  readonly node: NodeId;
  readonly incarnation: number;
  /** Positions: how far the incarnation has received, how far this node has sent, and had sent at the last poll. */
  received: number;
  sent: number;
  sentAtPoll: number;
}

export class Listeners {
  readonly #network: Network;
  readonly #listeners = new Map<number, Listener>();

  constructor(network: Network) {
    this.#network = network;
  }

  get shards(): Iterable<number> {
    return this.#listeners.keys();
  }

  hear(node: NodeId, { shard, incarnation, through }: Receipt, isPoll: boolean): void {
    let listener = this.#listeners.get(shard);
    if (listener === undefined || listener.incarnation < incarnation) {
      listener = { node, incarnation, received: 0, sent: 0, sentAtPoll: 0 };
      this.#listeners.set(shard, listener);
    }
    if (listener.incarnation > incarnation) return;
    listener.received = Math.max(listener.received, through);
    const isStuck = isPoll && listener.received < listener.sentAtPoll;
    listener.sent = isStuck ? listener.received : Math.max(listener.sent, listener.received);
    if (isPoll) listener.sentAtPoll = isStuck ? 0 : listener.sent;
  }

  /** Sends those of the letters, which are in order, that the shard has not been sent. */
  send(shard: number, letters: readonly Letter[]): void {
    const listener = this.#listeners.get(shard);
    if (listener === undefined) return;
    const { node, incarnation, sent: after } = listener;
    const deliveries = letters
      .slice(letters.findLastIndex(({ position }) => position <= after) + 1)
      .filter((letter) => letter.incarnation === incarnation)
      .slice(0, MAX_PAGE_LETTERS)
      .map(({ position, message }) => ({ position, message }));
    const last = deliveries.at(-1);
    if (last === undefined) return;
    listener.sent = last.position;
    this.#network.send(node, receiverService, { shard, incarnation, after, deliveries });
  }
}
