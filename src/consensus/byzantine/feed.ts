// Hands a replica's decisions to its readers and to its follower. An instance's value is the records of its lanes, in
// lane order.

import type { FollowerEvents } from '../broadcast.js';
import type { Decided, Truncated } from '../consensus.js';
import type { ReplicaContext } from './context.js';
import { recordsOf } from './proposals.js';

export class Feed {
  readonly #context: ReplicaContext;
  readonly #onDelivered: () => void;
  #events: FollowerEvents | undefined;
  #next = 0;
  #isReading = false;

  constructor(context: ReplicaContext, onDelivered: () => void) {
    this.#context = context;
    this.#onDelivered = onDelivered;
  }

  /** The follower has been given all instances below this one. */
  get delivered(): number {
    return this.#events ? this.#next : this.#context.store.next;
  }

  page(from: number): Decided | Truncated {
    const { store } = this.#context;
    const { floor, snapshot } = store.floor;
    if (from < floor) return { type: 'truncated', floor, snapshot };
    const values = store.read(from).map((decision) => Buffer.concat(recordsOf(decision)));
    return { type: 'decided', values, more: from + values.length < store.next };
  }

  follow(events: FollowerEvents): void {
    this.#events = events;
  }

  onDecided(instance: number, records: readonly Uint8Array[]): void {
    if (instance === this.#next) this.#deliver(Buffer.concat(records));
    this.catchUp();
  }

  /** Reads from the journal what the follower has not been given, one page in each turn of the event loop. */
  catchUp(): void {
    this.#onDelivered();
    if (this.#isReading || this.delivered === this.#context.store.next) return;
    this.#isReading = true;
    this.#context.runtime.clock.defer(() => {
      this.#isReading = false;
      if (!this.#events) return;
      const page = this.page(this.#next);
      if (page.type === 'decided') {
        for (const value of page.values) this.#deliver(value);
      } else {
        this.#next = page.floor;
        this.#events.truncated(page);
      }
      if (this.#events) this.catchUp();
    });
  }

  close(): void {
    this.#events = undefined;
  }

  #deliver(value: Uint8Array): void {
    if (!this.#events) return;
    this.#next++;
    this.#events.decided(value);
  }
}
