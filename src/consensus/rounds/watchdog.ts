// Forces a decision, in a classic round, wherever the plan has not brought one in time. That covers lost messages,
// silent nodes and collisions that the leader does not resolve, and it is also how a history is closed. Every coordinator
// does this, so that none is needed. Each waits longer than the one before it in the plan, so that usually only one acts.

import type { Cancel, Clock } from '../../runtime/runtime.js';
import type { Truncated } from '../consensus.js';
import type { RecoveryOptions } from '../paxos/instance-recovery.js';
import type { Paxos } from '../paxos/paxos.js';
import type { Delivery } from './delivery.js';

const MIN_TIMEOUT_MS = 10;
const LATENCIES_PER_TIMEOUT = 4;
/** A longer wait says that something was down, and not how quick the network and the disks are. */
const MAX_LATENCY_MS = 500;
const MAX_RECOVERIES = 16;
const MAX_BACK_OFF_MS = 30_000;

export interface WatchdogHost {
  /** How many other coordinators should try first. */
  rank(): number;
  /** When the next instance should be closed although nothing waits for its decision. */
  closingMs(timeoutMs: number): number;
  /** The records to propose in an instance, if the pick rule allows it. */
  offer(instance: number): Uint8Array;
  recovered(instance: number, result: Uint8Array | Truncated): void;
}

export class Watchdog {
  readonly #clock: Clock;
  readonly #paxos: Paxos;
  readonly #log: string;
  readonly #delivery: Delivery;
  readonly #host: WatchdogHost;
  readonly #recoveries = new Map<number, Cancel>();
  #timer: { readonly dueMs: number; readonly cancel: Cancel } | undefined;

  constructor(paxos: Paxos, log: string, delivery: Delivery, host: WatchdogHost) {
    this.#clock = paxos.context.runtime.clock;
    this.#paxos = paxos;
    this.#log = log;
    this.#delivery = delivery;
    this.#host = host;
  }

  /** Notes how long a record took from the first sign of it until its decision. Resends in recoveries follow that too. */
  observe(latencyMs: number): void {
    const { context } = this.#paxos;
    const sample = Math.min(latencyMs, MAX_LATENCY_MS);
    context.latencyMs += (sample - context.latencyMs) / (context.latencyMs === 0 ? 1 : 8);
  }

  /**
   * Call this after every event. The timer is left alone if it is due early enough, which is cheaper than setting one
   * for each instance.
   */
  check(): void {
    for (const [instance, cancel] of this.#recoveries) {
      if (this.#delivery.isDecided(instance) && this.#recoveries.delete(instance)) cancel();
    }
    const dueMs = this.#dueMs;
    if (dueMs >= (this.#timer?.dueMs ?? Number.POSITIVE_INFINITY)) return;
    this.#timer?.cancel();
    const cancel = this.#clock.after(Math.max(0, dueMs - this.#clock.nowMs()), () => this.#onTimer());
    this.#timer = { dueMs, cancel };
  }

  /** Gives up all recoveries. `check` starts those that are still needed again. */
  stop(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    for (const cancel of this.#recoveries.values()) cancel();
    this.#recoveries.clear();
  }

  get #dueMs(): number {
    if (this.#delivery.isReading || this.#recoveries.has(this.#delivery.next)) return Number.POSITIVE_INFINITY;
    const timeoutMs = MIN_TIMEOUT_MS + LATENCIES_PER_TIMEOUT * this.#paxos.context.latencyMs;
    const firstMs = Math.min(this.#delivery.waitingSinceMs + timeoutMs, this.#host.closingMs(timeoutMs));
    return firstMs + this.#host.rank() * timeoutMs;
  }

  #onTimer(): void {
    this.#timer = undefined;
    if (this.#dueMs - this.#clock.nowMs() < 1) this.#recoverStalled();
    this.check();
  }

  /** Recovers the next instance, and those after it that are in use. */
  #recoverStalled(): void {
    // Recovering a decided instance would work, but it sends the value between all log nodes, several times over.
    if (this.#delivery.isBehind) return this.#delivery.catchUp();
    const { next, expected } = this.#delivery;
    const below = Math.min(Math.max(expected, next + 1), next + MAX_RECOVERIES);
    for (let instance = next; instance < below; instance++) {
      if (!this.#delivery.isDecided(instance) && !this.#recoveries.has(instance)) this.#recover(instance);
    }
  }

  #recover(instance: number): void {
    const startMs = this.#clock.nowMs();
    const options: RecoveryOptions = {
      offer: () => this.#host.offer(instance),
      // Rivals wait in proportion to how long they have been trying. However slow the disks are, one soon gets enough time.
      backOff: (_, retry) => {
        const ageMs = this.#clock.nowMs() - startMs;
        const waitMs = Math.min(ageMs, MAX_BACK_OFF_MS / 3) * (1 + 2 * this.#paxos.context.runtime.random.next());
        return this.#clock.after(waitMs, retry);
      },
    };
    const cancel = this.#paxos.closeInstance(this.#log, instance, options, (result) => {
      this.#recoveries.delete(instance);
      // If the timeout is too short for any planned decision, only this can raise it. A recovery takes two exchanges.
      this.observe((this.#clock.nowMs() - startMs) / 2);
      this.#host.recovered(instance, result);
      this.check();
    });
    this.#recoveries.set(instance, cancel);
  }
}
