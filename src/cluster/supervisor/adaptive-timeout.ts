// How long to wait for a node before giving it up. It grows when a node that was given up turns out to
// have been merely slow, so that one cause does not set off failover after failover.

const MEMORY_MS = 5 * 60_000;

export class Patience {
  readonly #leastMs: number;
  readonly #mostMs: number;
  #learned = { limitMs: 0, untilMs: 0 };

  constructor(leastMs: number, mostMs: number) {
    this.#leastMs = leastMs;
    this.#mostMs = mostMs;
  }

  limitMs(nowMs: number): number {
    return nowMs < this.#learned.untilMs ? this.#learned.limitMs : this.#leastMs;
  }

  /** A node has come back after `absentMs`. An absence longer than we would ever wait teaches nothing. */
  learn(absentMs: number, nowMs: number): void {
    if (absentMs <= this.#leastMs || absentMs > this.#mostMs) return;
    const limitMs = Math.max(this.limitMs(nowMs), Math.min(2 * absentMs, this.#mostMs));
    this.#learned = { limitMs, untilMs: nowMs + limitMs + MEMORY_MS };
  }
}
