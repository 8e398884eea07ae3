// The instances named for open transactions that have not voted. One that would hold up the window, or
// the shard's followers, is closed, and its transaction has to ask for another.

import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Pool } from './pool.js';

const IDLE_MS = 1000;
/** When there are no places left. */
const CROWDED_IDLE_MS = 250;
/** However fast lone votes pass it, a place lasts for a commit's trip to the client and back. */
const GRACE_MS = 25;

interface Place {
  readonly instance: number;
  readonly namedMs: number;
  usedMs: number;
  lapsed: () => void;
}

export class Places {
  readonly #runtime: Runtime;
  readonly #pool: Pool;
  readonly #votesHoldingPlaces: () => number;
  /** In the order of their instances. */
  readonly #open = new Map<string, Place>();
  #cancelTick: Cancel | undefined;

  constructor(runtime: Runtime, pool: Pool, votesHoldingPlaces: () => number) {
    this.#runtime = runtime;
    this.#pool = pool;
    this.#votesHoldingPlaces = votesHoldingPlaces;
  }

  reserve(transaction: string, lapsed: () => void): number | undefined {
    const nowMs = this.#runtime.clock.nowMs();
    let place = this.#open.get(transaction);
    if (place === undefined) {
      if (this.#isCrowded || !this.#pool.hasRoomFor('place')) return undefined;
      place = { instance: this.#pool.name(), namedMs: nowMs, usedMs: nowMs, lapsed };
      this.#open.set(transaction, place);
      this.#keepTicking();
    }
    place.usedMs = nowMs;
    place.lapsed = lapsed;
    return place.instance;
  }

  /** Hands the transaction's instance to the caller, who must propose in it. */
  take(transaction: string): number | undefined {
    const place = this.#open.get(transaction);
    this.#open.delete(transaction);
    return place?.instance;
  }

  closeFarBehind(): void {
    for (const [transaction, place] of this.#open) {
      if (!this.#pool.isFarBehind(place.instance) || this.#runtime.clock.nowMs() - place.namedMs < GRACE_MS) return;
      this.#lapse(transaction, place);
    }
  }

  clear(): void {
    this.#cancelTick?.();
    this.#open.clear();
  }

  /** With half the window or more in places, votes that move up would chase each other and let no link in. */
  get #isCrowded(): boolean {
    return this.#open.size + this.#votesHoldingPlaces() >= (this.#pool.window * 3) / 8;
  }

  #keepTicking(): void {
    this.#cancelTick ??= this.#runtime.clock.after(GRACE_MS, () => {
      this.#cancelTick = undefined;
      this.closeFarBehind();
      const nowMs = this.#runtime.clock.nowMs();
      const idleMs = this.#isCrowded ? CROWDED_IDLE_MS : IDLE_MS;
      for (const [transaction, place] of this.#open)
        if (nowMs - place.usedMs >= idleMs) this.#lapse(transaction, place);
      if (this.#open.size > 0) this.#keepTicking();
    });
  }

  #lapse(transaction: string, place: Place): void {
    this.#open.delete(transaction);
    this.#pool.closeInstance(place.instance);
    this.#runtime.meter.count('log_lapsed_places');
    place.lapsed();
  }
}
