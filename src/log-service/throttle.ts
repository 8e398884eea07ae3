// A token bucket that limits the votes of one node's shards to the rate that checkpoints can keep up with. The leading
// coordinator, which writes the checkpoints, sets the rate. A transaction waits for the throttle only before it starts
// on a shard, but may hold locks on other shards meanwhile. Each vote is charged in full, so a very large one stops the
// node's writers until the debt is paid off or the limit is lifted.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import type { Cancel, Clock, Runtime } from '../runtime/runtime.js';
import { count } from '../runtime/shapes.js';

/** Sets the node's rate. A message without a rate lifts the limit. */
const allowance = v.object({ bytesPerSecond: v.optional(count) });

export const ALLOWANCES: Service<v.InferOutput<typeof allowance>> = {
  name: 'write-allowance',
  senders: 'nodes',
  schema: allowance,
};

/** A limit expires unless it is renewed, so that a leader that has died does not slow the node for long. */
const LEASE_MS = 3000;
/** Unused allowance is saved for up to this long, because waiting transactions check the balance only periodically. */
const BURST_MS = 250;

interface Limit {
  readonly bytesPerMs: number;
  readonly untilMs: number;
  /** This is negative after a vote that was larger than the balance. */
  balanceBytes: number;
  balancedAtMs: number;
}

export class Throttle {
  readonly close: Cancel;
  readonly #clock: Clock;
  #limit: Limit | undefined;

  constructor({ clock, network }: Runtime) {
    this.#clock = clock;
    this.close = network.listen(ALLOWANCES, (_, { bytesPerSecond }) => this.#onAllowance(bytesPerSecond));
  }

  get isInForce(): boolean {
    return this.#limit !== undefined && this.#clock.nowMs() <= this.#limit.untilMs;
  }

  get isSpent(): boolean {
    return this.#balance() < 0;
  }

  spend(bytes: number): void {
    if (this.#limit !== undefined) this.#limit.balanceBytes -= bytes;
  }

  #onAllowance(bytesPerSecond: number | undefined): void {
    const nowMs = this.#clock.nowMs();
    const balanceBytes = this.#balance();
    this.#limit =
      bytesPerSecond === undefined
        ? undefined
        : { bytesPerMs: bytesPerSecond / 1000, untilMs: nowMs + LEASE_MS, balanceBytes, balancedAtMs: nowMs };
  }

  #balance(): number {
    const limit = this.#limit;
    if (limit === undefined) return 0;
    const nowMs = this.#clock.nowMs();
    if (nowMs > limit.untilMs) {
      this.#limit = undefined;
      return 0;
    }
    const earnedBytes = (nowMs - limit.balancedAtMs) * limit.bytesPerMs;
    limit.balanceBytes = Math.min(limit.balanceBytes + earnedBytes, BURST_MS * limit.bytesPerMs);
    limit.balancedAtMs = nowMs;
    return limit.balanceBytes;
  }
}
