// The instances that are reserved for transactions which have not voted yet. A reservation that would hold up the
// pool's window, or the shard's followers, expires: its instance is closed, and the transaction has to reserve another.

import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Pool } from './pool.js';

/** A reservation expires when its transaction has been idle for this long. */
const IDLE_MS = 1000;
/** The idle time that applies instead while no more instances can be reserved. */
const NEARLY_FULL_IDLE_MS = 250;
/**
 * However many single-shard votes overtake it, a reservation lasts this long: enough for a round trip to the client.
 */
const GRACE_MS = 25;

interface Reservation {
  readonly instance: number;
  readonly reservedMs: number;
  usedMs: number;
  expired: () => void;
}

export class ReservedInstances {
  readonly #runtime: Runtime;
  readonly #pool: Pool;
  readonly #unproposedVotes: () => number;
  /** The reservations by transaction, in the order of their instances. */
  readonly #open = new Map<string, Reservation>();
  #cancelTick: Cancel | undefined;

  constructor(runtime: Runtime, pool: Pool, unproposedVotes: () => number) {
    this.#runtime = runtime;
    this.#pool = pool;
    this.#unproposedVotes = unproposedVotes;
  }

  reserve(transaction: string, expired: () => void): number | undefined {
    const nowMs = this.#runtime.clock.nowMs();
    let reservation = this.#open.get(transaction);
    if (reservation === undefined) {
      if (this.#isNearlyFull || !this.#pool.hasRoomFor('reservation')) return undefined;
      reservation = { instance: this.#pool.allocate(), reservedMs: nowMs, usedMs: nowMs, expired };
      this.#open.set(transaction, reservation);
      this.#keepTicking();
    }
    reservation.usedMs = nowMs;
    reservation.expired = expired;
    return reservation.instance;
  }

  /** Ends the reservation and returns its instance, in which the caller must then propose. */
  take(transaction: string): number | undefined {
    const reservation = this.#open.get(transaction);
    this.#open.delete(transaction);
    return reservation?.instance;
  }

  closeFarBehind(): void {
    for (const [transaction, reservation] of this.#open) {
      if (
        !this.#pool.isFarBehind(reservation.instance) ||
        this.#runtime.clock.nowMs() - reservation.reservedMs < GRACE_MS
      )
        return;
      this.#expire(transaction, reservation);
    }
  }

  clear(): void {
    this.#cancelTick?.();
    this.#open.clear();
  }

  /**
   * If half the window or more were reserved, forwarded votes would use up every instance that became free, and no link
   * of the chain could be proposed.
   */
  get #isNearlyFull(): boolean {
    return this.#open.size + this.#unproposedVotes() >= (this.#pool.window * 3) / 8;
  }

  #keepTicking(): void {
    this.#cancelTick ??= this.#runtime.clock.after(GRACE_MS, () => {
      this.#cancelTick = undefined;
      this.closeFarBehind();
      const nowMs = this.#runtime.clock.nowMs();
      const idleMs = this.#isNearlyFull ? NEARLY_FULL_IDLE_MS : IDLE_MS;
      for (const [transaction, reservation] of this.#open)
        if (nowMs - reservation.usedMs >= idleMs) this.#expire(transaction, reservation);
      if (this.#open.size > 0) this.#keepTicking();
    });
  }

  #expire(transaction: string, reservation: Reservation): void {
    this.#open.delete(transaction);
    this.#pool.closeInstance(reservation.instance);
    this.#runtime.meter.count('log_lapsed_places');
    reservation.expired();
  }
}
