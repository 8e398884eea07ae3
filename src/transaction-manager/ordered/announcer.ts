// Announces a client's ordered calls: it multicasts each, and then keeps telling the shards that the call is alive, until
// it has ended. While one of a call's shards does not reply, the others hear nothing of the call either. They would
// otherwise hold up its keys until its deadline, though it cannot go on.

import type { Multicast, Ordered } from '../../multicast/multicast.js';
import { ALIVE_MS, ORDERED_REPLIES, type OrderedNotice, orderedService } from '../../protocol/ordered-messages.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import type { ShardLinks } from '../requests/shard-links.js';

/** A shard counts as silent once it has left this many `alive` notices in a row without a reply. */
const MAX_UNANSWERED = 3;

/** Each may be called more than once. */
export interface CallEvents {
  /** An incarnation that the call addresses has been replaced, or is out of reach. */
  lost(): void;
  /** One of the call's shards is silent. */
  stalled(): void;
}

export class Announcer {
  readonly #runtime: ClientRuntime;
  readonly #links: ShardLinks;
  readonly #multicast: Pick<Multicast, 'send'>;
  /** The calls under way. The session pool bounds them. */
  readonly #calls = new Map<Ordered, CallEvents>();
  /** By shard. */
  readonly #unanswered = new Map<number, number>();
  readonly #stopListening: Cancel;
  #stopTicking: Cancel | undefined;

  constructor(runtime: ClientRuntime, links: ShardLinks, multicast: Pick<Multicast, 'send'>) {
    this.#runtime = runtime;
    this.#links = links;
    this.#multicast = multicast;
    this.#stopListening = runtime.network.listen(ORDERED_REPLIES, (_, { shard }) => this.#unanswered.delete(shard));
  }

  close(): void {
    this.#stopListening();
  }

  announce(message: Ordered, events: CallEvents): Cancel {
    const stopSending = this.#multicast.send(message);
    this.#calls.set(message, events);
    this.#stopTicking ??= this.#runtime.clock.every(ALIVE_MS, () => this.#onTick());
    return () => {
      stopSending();
      this.#calls.delete(message);
      if (this.#calls.size > 0) return;
      this.#stopTicking?.();
      this.#stopTicking = undefined;
    };
  }

  /** Whether all the incarnations that the message addresses are within reach. */
  reaches({ parts }: Ordered): boolean {
    return parts.every(({ shard, incarnation }) => this.#links.locationOf(shard)?.incarnation === incarnation);
  }

  notify(shard: number, notice: OrderedNotice): void {
    const node = this.#links.locationOf(shard)?.node;
    if (node !== undefined) this.#runtime.network.send(node, orderedService(shard), notice);
  }

  /** Has any shard count an event in its metrics. */
  report(notice: OrderedNotice): void {
    this.notify(this.#links.anyShard(), notice);
  }

  #onTick(): void {
    const byShard = new Map<number, string[]>();
    for (const [message, events] of [...this.#calls]) {
      if (!this.reaches(message)) events.lost();
      const isStalled = message.parts.some(({ shard }) => (this.#unanswered.get(shard) ?? 0) >= MAX_UNANSWERED);
      if (isStalled) events.stalled();
      for (const { shard } of message.parts) {
        const calls = byShard.get(shard) ?? [];
        if (!isStalled) calls.push(message.id);
        byShard.set(shard, calls);
      }
    }
    for (const [shard, calls] of byShard) {
      this.#unanswered.set(shard, (this.#unanswered.get(shard) ?? 0) + 1);
      this.notify(shard, { type: 'alive', calls });
    }
  }
}
