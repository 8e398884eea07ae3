// Records a chaos run over time: the throughput, the faults, and the pauses in service that clients saw.

import { figure } from '../../src/tools/harness/figures.js';

/** A shard's clients have paused when none of their transactions has completed for this long. */
export const PAUSE_MS = 250;

const BAR_WIDTH = 20;

export interface Second {
  readonly second: number;
  readonly transactions: number;
  readonly events: readonly string[];
}

export interface Pause {
  readonly startSeconds: number;
  /** The longest gap that any one of the shards had. */
  readonly durationMs: number;
  readonly shards: readonly number[];
}

/**
 * The longest of the calls that completed. A cold outage begins when a fault strikes the server of a shard that has no
 * standby ready, and ends when the shard serves again.
 */
export interface LongestCalls {
  readonly coldOutages: number;
  /** Of the calls that were under way during a cold outage. */
  readonly coldMs: number;
  /** Of all other calls. */
  readonly otherMs: number;
}

export class Timeline {
  readonly seconds: Second[] = [];
  readonly events: { readonly atSeconds: number; readonly event: string }[] = [];
  readonly #nowMs: () => number;
  readonly #startMs: number;
  readonly #lastServedMs = new Map<number, number>();
  readonly #gaps: { shard: number; fromMs: number; toMs: number }[] = [];
  /** When the latest fault struck each shard that is in a cold outage. */
  readonly #coldSinceMs = new Map<number, number>();
  #coldEndedMs = Number.NEGATIVE_INFINITY;
  readonly #longest = { coldOutages: 0, coldMs: 0, otherMs: 0 };
  /** The shards that hold warehouses, if a reshard has left some without. */
  #homes: ReadonlySet<number> | undefined;
  #peak = 1;

  constructor(nowMs: () => number = () => performance.now()) {
    this.#nowMs = nowMs;
    this.#startMs = nowMs();
  }

  note(event: string): void {
    this.events.push({ atSeconds: Math.round(this.#nowMs() - this.#startMs) / 1000, event });
  }

  /** Takes note of where a reshard has put the warehouses. A shard that has none gets no calls, and so has no pause. */
  follow(homes: readonly number[]): void {
    const nowMs = this.#nowMs() - this.#startMs;
    for (const shard of homes) if (!this.#lastServedMs.has(shard)) this.#lastServedMs.set(shard, nowMs);
    for (const shard of [...this.#lastServedMs.keys()].filter((each) => !homes.includes(each))) {
      this.#lastServedMs.delete(shard);
      if (this.#coldSinceMs.delete(shard)) this.#coldEndedMs = nowMs;
    }
    this.#homes = new Set(homes);
  }

  beginColdOutage(shard: number): void {
    if (this.#homes?.has(shard) === false) return;
    this.#longest.coldOutages++;
    this.#coldSinceMs.set(shard, this.#nowMs() - this.#startMs);
  }

  /** Records a completed call whose home is `shard`. */
  served(shard: number, latencyMs: number): void {
    const toMs = this.#nowMs() - this.#startMs;
    const sentMs = toMs - latencyMs;
    // Any call can cross to the cold shard, or wait for a lock of one that does.
    const kind = this.#coldSinceMs.size > 0 || sentMs < this.#coldEndedMs ? 'coldMs' : 'otherMs';
    this.#longest[kind] = Math.max(this.#longest[kind], Math.round(latencyMs));
    // A call that was sent before the fault may have been answered by the old server.
    if (sentMs > (this.#coldSinceMs.get(shard) ?? Number.POSITIVE_INFINITY)) {
      this.#coldSinceMs.delete(shard);
      this.#coldEndedMs = toMs;
    }
    const fromMs = this.#lastServedMs.get(shard) ?? (this.#homes ? toMs : 0);
    if (toMs - fromMs >= PAUSE_MS) this.#gaps.push({ shard, fromMs, toMs });
    this.#lastServedMs.set(shard, toMs);
  }

  /** Records a second, and returns a line that describes it. The line's bar is scaled to the best second so far. */
  close(second: number, transactions: number): string {
    const events = this.events
      .filter(({ atSeconds }) => Math.floor(atSeconds) === second - 1)
      .map(({ event }) => event);
    this.seconds.push({ second, transactions, events });
    this.#peak = Math.max(this.#peak, transactions);
    const bar = '█'.repeat(Math.ceil((BAR_WIDTH * transactions) / this.#peak)).padEnd(BAR_WIDTH);
    return `${String(second).padStart(4)} s ${figure(transactions).padStart(7)}/s  ${bar}  ${events.join('; ')}`.trimEnd();
  }

  get longestCalls(): LongestCalls {
    return { ...this.#longest };
  }

  /** Gaps of different shards that overlap in time count as one pause. */
  get pauses(): Pause[] {
    const groups: { fromMs: number; toMs: number; longestMs: number; shards: Set<number> }[] = [];
    for (const { shard, fromMs, toMs } of this.#gaps.toSorted((first, second) => first.fromMs - second.fromMs)) {
      let group = groups.at(-1);
      if (group === undefined || group.toMs <= fromMs) {
        group = { fromMs, toMs, longestMs: 0, shards: new Set() };
        groups.push(group);
      }
      group.toMs = Math.max(group.toMs, toMs);
      group.longestMs = Math.max(group.longestMs, toMs - fromMs);
      group.shards.add(shard);
    }
    return groups.map(({ fromMs, longestMs, shards }) => ({
      startSeconds: Math.round(fromMs) / 1000,
      durationMs: Math.round(longestMs),
      shards: [...shards].sort((first, second) => first - second),
    }));
  }
}
