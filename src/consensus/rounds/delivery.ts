// Hands the decided instances to the follower in order. Most are learned from the acceptors' votes. Those that this node
// has missed, as after a restart, are read from the log.

import type { Cancel, Clock } from '../../runtime/runtime.js';
import type { Consensus, Decided, Truncated } from '../consensus.js';

/** At most this much waits for an earlier instance. What does not fit is read from the log later. */
const MAX_WAITING_INSTANCES = 4096;
const MAX_WAITING_BYTES = 64 << 20;

export interface DeliveryEvents {
  decided(instance: number, value: Uint8Array): void;
  truncated(truncated: Truncated): void;
  /** The log has nothing more to read. */
  caughtUp(): void;
}

export class Delivery {
  readonly #clock: Clock;
  readonly #consensus: Consensus;
  readonly #log: string;
  readonly #events: DeliveryEvents;
  readonly #waiting = new Map<number, Uint8Array>();
  #waitingBytes = 0;
  #next = 0;
  #expected = 0;
  /** Some coordinator knows the instances below this one to be decided. */
  #decidedBelow = 0;
  /** The instance at which the log last had nothing to read. */
  #unreadable: number | undefined;
  #sinceMs = 0;
  #cancelRead: Cancel | undefined;

  constructor(clock: Clock, consensus: Consensus, log: string, events: DeliveryEvents) {
    this.#clock = clock;
    this.#consensus = consensus;
    this.#log = log;
    this.#events = events;
  }

  /** The first instance that has not been delivered. */
  get next(): number {
    return this.#next;
  }

  /** The instances below this one are in use, and must all come to a decision. */
  get expected(): number {
    return this.#expected;
  }

  /** Since when the next instance has been holding up the log. It is infinite if that instance is not expected yet. */
  get waitingSinceMs(): number {
    return this.#expected > this.#next ? this.#sinceMs : Number.POSITIVE_INFINITY;
  }

  get isReading(): boolean {
    return this.#cancelRead !== undefined;
  }

  /** Whether the next instance is decided, and can probably be read from the log. */
  get isBehind(): boolean {
    return this.#next < this.#decidedBelow && this.#next !== this.#unreadable;
  }

  isDecided(instance: number): boolean {
    return instance < this.#next || this.#waiting.has(instance);
  }

  expect(below: number): void {
    if (below <= this.#expected) return;
    if (this.#expected <= this.#next) this.#sinceMs = this.#clock.nowMs();
    this.#expected = below;
  }

  noteDecided(below: number): void {
    this.#decidedBelow = Math.max(this.#decidedBelow, below);
    this.expect(below);
  }

  add(instance: number, value: Uint8Array): void {
    if (this.isDecided(instance)) return;
    this.expect(instance + 1);
    const hasRoom = this.#waiting.size < MAX_WAITING_INSTANCES && this.#waitingBytes < MAX_WAITING_BYTES;
    if (!hasRoom && instance > this.#next) return;
    this.#waiting.set(instance, value);
    this.#waitingBytes += value.length;
    this.#deliver();
  }

  onTruncated(truncated: Truncated): void {
    if (truncated.floor <= this.#next) return;
    for (const instance of this.#waiting.keys()) if (instance < truncated.floor) this.#take(instance);
    this.#advanceTo(truncated.floor);
    this.#events.truncated(truncated);
    this.#deliver();
  }

  /** Reads from the log until it has nothing new. */
  catchUp(): void {
    const from = this.#next;
    this.#cancelRead ??= this.#consensus.read(this.#log, from, (page) => this.#onPage(from, page));
  }

  close(): void {
    this.#cancelRead?.();
  }

  #onPage(from: number, page: Decided | Truncated): void {
    if (page.type === 'truncated') this.onTruncated(page);
    else for (const [at, value] of page.values.entries()) this.add(from + at, value);
    this.#cancelRead = undefined;
    if (this.#next === from) this.#unreadable = from;
    if (page.type === 'truncated' || page.more || this.isBehind) this.catchUp();
    else this.#events.caughtUp();
  }

  #deliver(): void {
    for (let value = this.#take(this.#next); value; value = this.#take(this.#next)) {
      const instance = this.#next;
      this.#advanceTo(instance + 1);
      this.#events.decided(instance, value);
    }
  }

  #take(instance: number): Uint8Array | undefined {
    const value = this.#waiting.get(instance);
    this.#waiting.delete(instance);
    this.#waitingBytes -= value?.length ?? 0;
    return value;
  }

  #advanceTo(next: number): void {
    this.#next = next;
    this.#sinceMs = this.#clock.nowMs();
  }
}
