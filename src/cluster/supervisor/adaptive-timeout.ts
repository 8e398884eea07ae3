// The time that a coordinator node waits for another node before it marks that node as down. The timeout grows when a
// node that was marked down turns out to have been only slow, so that one cause does not set off repeated failovers.

/** A longer timeout stays in force for this long, and then the minimum applies again. */
const MEMORY_MS = 5 * 60_000;

export class AdaptiveTimeout {
  readonly #minMs: number;
  readonly #maxMs: number;
  #learned = { limitMs: 0, untilMs: 0 };

  constructor(minMs: number, maxMs: number) {
    this.#minMs = minMs;
    this.#maxMs = maxMs;
  }

  limitMs(nowMs: number): number {
    return nowMs < this.#learned.untilMs ? this.#learned.limitMs : this.#minMs;
  }

  /**
   * Records that a node came back after `absentMs`. An absence beyond the maximum is ignored: no timeout would have
   * covered it.
   */
  learn(absentMs: number, nowMs: number): void {
    if (absentMs <= this.#minMs || absentMs > this.#maxMs) return;
    const limitMs = Math.max(this.limitMs(nowMs), Math.min(2 * absentMs, this.#maxMs));
    this.#learned = { limitMs, untilMs: nowMs + limitMs + MEMORY_MS };
  }
}
