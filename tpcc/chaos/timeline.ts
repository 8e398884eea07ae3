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

export class Timeline {
  readonly seconds: Second[] = [];
  readonly events: { readonly atSeconds: number; readonly event: string }[] = [];
  readonly #nowMs: () => number;
  readonly #startMs: number;
  readonly #lastServedMs = new Map<number, number>();
  readonly #gaps: { shard: number; fromMs: number; toMs: number }[] = [];
  #peak = 1;

  constructor(nowMs: () => number = () => performance.now()) {
    this.#nowMs = nowMs;
    this.#startMs = nowMs();
  }

  note(event: string): void {
    this.events.push({ atSeconds: Math.round(this.#nowMs() - this.#startMs) / 1000, event });
  }

  served(shard: number): void {
    const toMs = this.#nowMs() - this.#startMs;
    const fromMs = this.#lastServedMs.get(shard) ?? 0;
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
