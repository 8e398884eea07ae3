// A data node's side of multicast. It tells the coordinators which incarnations run here and what they have received,
// and passes on each delivery once, in the order of its group.

import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import { type DeliveryPage, hostService, type MulticastOptions, receiverService } from '../messages.js';
import type { Multicast, Ordered } from '../multicast.js';
import { delivererOf } from '../protocols/protocol.js';
import { PROTOCOLS } from '../protocols/protocols.js';

const POLL_MS = 100;
/** A busy shard sends a receipt after this many deliveries, so that its mailbox does not fill between two polls. */
const RECEIPT_DELIVERIES = 256;

interface Subscription {
  readonly shard: number;
  readonly incarnation: number;
  readonly group: number;
  readonly deliver: (message: Ordered) => void;
  through: number;
  unreported: number;
}

export class MulticastReceiver implements Pick<Multicast, 'receive'> {
  readonly #runtime: ClientRuntime;
  readonly #options: MulticastOptions;
  readonly #subscriptions = new Map<string, Subscription>();
  readonly #stops: Cancel[];

  constructor(runtime: ClientRuntime, options: MulticastOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#stops = [
      runtime.network.listen(receiverService, (_, page) => this.#onPage(page)),
      runtime.clock.every(POLL_MS, () => this.#report([...this.#subscriptions.values()], true)),
    ];
  }

  receive(shard: number, incarnation: number, deliver: (message: Ordered) => void): Cancel {
    const { protocol, groups } = this.#options;
    const group = delivererOf(PROTOCOLS[protocol], shard, groups.length);
    const subscription = { shard, incarnation, group, deliver, through: 0, unreported: 0 };
    this.#subscriptions.set(keyOf(subscription), subscription);
    this.#report([subscription], false);
    return () => void this.#subscriptions.delete(keyOf(subscription));
  }

  close(): void {
    for (const stop of this.#stops) stop();
    this.#subscriptions.clear();
  }

  #onPage(page: DeliveryPage): void {
    const key = keyOf(page);
    const subscription = this.#subscriptions.get(key);
    // After a gap, the next polls show the leader where to start again.
    if (subscription === undefined || page.after > subscription.through) return;
    for (const { position, message } of page.deliveries) {
      if (position <= subscription.through) continue;
      subscription.through = position;
      subscription.unreported++;
      subscription.deliver(message);
      if (!this.#subscriptions.has(key)) return;
    }
    if (subscription.unreported >= RECEIPT_DELIVERIES) this.#report([subscription], false);
  }

  #report(subscriptions: readonly Subscription[], isPoll: boolean): void {
    for (const subscription of subscriptions) subscription.unreported = 0;
    for (const [group, { coordinators }] of this.#options.groups.entries()) {
      const receipts = subscriptions
        .filter((subscription) => subscription.group === group)
        .map(({ shard, incarnation, through }) => ({ shard, incarnation, through }));
      if (receipts.length === 0) continue;
      for (const node of coordinators)
        this.#runtime.network.send(node, hostService, { type: 'listen', receipts, isPoll });
    }
  }
}

function keyOf({ shard, incarnation }: { readonly shard: number; readonly incarnation: number }): string {
  return `${shard} ${incarnation}`;
}
