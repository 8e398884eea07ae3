// Announces a client's ordered calls: it multicasts each, and then keeps telling the shards that the call is alive, until
// it has ended. It also notices when an incarnation that a call was addressed to is lost.

import type { Multicast, Ordered } from '../../multicast/multicast.js';
import { ALIVE_MS, type OrderedNotice, orderedService } from '../../protocol/ordered-messages.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import type { ShardLinks } from '../requests/shard-links.js';

export class Announcer {
  readonly #runtime: ClientRuntime;
  readonly #links: ShardLinks;
  readonly #multicast: Pick<Multicast, 'send'>;
  /** The calls under way, each with what to do if it loses an addressee. The session pool bounds them. */
  readonly #calls = new Map<Ordered, () => void>();
  #stopTicking: Cancel | undefined;

  constructor(runtime: ClientRuntime, links: ShardLinks, multicast: Pick<Multicast, 'send'>) {
    this.#runtime = runtime;
    this.#links = links;
    this.#multicast = multicast;
  }

  /** `lost` may be called more than once. */
  announce(message: Ordered, lost: () => void): Cancel {
    const stopSending = this.#multicast.send(message);
    this.#calls.set(message, lost);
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
    this.notify(this.#links.reachableShard(), notice);
  }

  #onTick(): void {
    const byShard = new Map<number, string[]>();
    for (const [message, lost] of [...this.#calls]) {
      if (!this.reaches(message)) lost();
      for (const { shard } of message.parts)
        if (!byShard.get(shard)?.push(message.id)) byShard.set(shard, [message.id]);
    }
    for (const [shard, calls] of byShard) this.notify(shard, { type: 'alive', calls });
  }
}
