// Decides when the leading coordinator starts its next exchange with the acceptors: a proposal or a read barrier.
//
// An exchange costs the log nodes about the same whatever it carries, so under load it pays to let votes gather. But a
// client whose vote is waiting sends nothing new, so a fixed pause would cap the throughput of a system that has CPU to
// spare. Instead the pacer estimates the concurrency, as the largest number of votes that were recently undecided at
// once, and waits for only a share of that. There are at least that many clients, and the rest keep the shards busy.

const SHARE_OF_CONCURRENCY = 0.4;
/** The pause is counted from the start of the previous exchange, so a slow disk or a quiet moment uses it up. */
const MAX_PAUSE_MS = 15;
const CONCURRENCY_HALF_LIFE_MS = 1000;
/**
 * One client that alternates between bursts and single writes looks like many clients, but not for this many exchanges
 * in a row.
 */
const EXCHANGES_BEFORE_PAUSING = 64;

export class Pacer {
  #concurrency = 0;
  #exchanges = 0;
  #startedMs = 0;

  /** How much longer an exchange with this many votes and fences should wait for more. */
  pauseMs(nowMs: number, gathered: number): number {
    if (this.#exchanges < EXCHANGES_BEFORE_PAUSING || gathered >= this.#wanted) return 0;
    return Math.max(0, this.#startedMs + MAX_PAUSE_MS - nowMs);
  }

  /**
   * Notes that an exchange has started. `undecidedVotes` counts its votes, and those of earlier exchanges that are
   * still undecided.
   */
  started(nowMs: number, gathered: number, undecidedVotes: number): void {
    this.#exchanges++;
    if (gathered < this.#wanted && nowMs - this.#startedMs >= MAX_PAUSE_MS) this.#fellShort(gathered);
    this.#concurrency = Math.max(
      undecidedVotes,
      this.#concurrency * 0.5 ** ((nowMs - this.#startedMs) / CONCURRENCY_HALF_LIFE_MS),
    );
    this.#startedMs = nowMs;
  }

  /**
   * Lowers the estimate after a whole pause brought too few votes. The shards may only have stalled, so it is lowered
   * part of the way, unless at most one vote came.
   */
  #fellShort(gathered: number): void {
    if (gathered > 1) {
      this.#concurrency *= Math.sqrt(gathered / this.#wanted);
      return;
    }
    this.#concurrency = 0;
    this.#exchanges = 0;
  }

  get #wanted(): number {
    return Math.floor(this.#concurrency * SHARE_OF_CONCURRENCY);
  }
}
