// When the leader starts its next round. A round costs the log nodes about the same whatever it carries, so
// under load it pays to let votes gather. But a client whose vote waits sends nothing new, and a fixed pause
// would cap a system that has CPU to spare. So the leader waits only for a share of the crowd: the most votes
// that it has lately had in hand at once. There are at least that many clients, and the rest keep the shards busy.

const SHARE_OF_CONCURRENCY = 0.4;
/** Counted from the start of the previous round, so a slow disk or a quiet moment uses it up. */
const MAX_PAUSE_MS = 15;
const CONCURRENCY_HALF_LIFE_MS = 1000;
/** A client that sends bursts and lone writes by turns looks like a crowd, but not for this many rounds on end. */
const ROUNDS_BEFORE_PAUSING = 64;

export class Pacer {
  #concurrency = 0;
  #rounds = 0;
  #startedMs = 0;

  /** How much longer a round with this many votes and fences should wait for more. */
  pauseMs(nowMs: number, gathered: number): number {
    if (this.#rounds < ROUNDS_BEFORE_PAUSING || gathered >= this.#wanted) return 0;
    return Math.max(0, this.#startedMs + MAX_PAUSE_MS - nowMs);
  }

  /** A round starts. `undecidedVotes` are its own, and those of the rounds that are still undecided. */
  started(nowMs: number, gathered: number, undecidedVotes: number): void {
    this.#rounds++;
    if (gathered < this.#wanted && nowMs - this.#startedMs >= MAX_PAUSE_MS) this.#fellShort(gathered);
    this.#concurrency = Math.max(
      undecidedVotes,
      this.#concurrency * 0.5 ** ((nowMs - this.#startedMs) / CONCURRENCY_HALF_LIFE_MS),
    );
    this.#startedMs = nowMs;
  }

  /** A whole pause did not bring the share. The shards may only have stalled, so the crowd shrinks part of the way. */
  #fellShort(gathered: number): void {
    if (gathered > 1) {
      this.#concurrency *= Math.sqrt(gathered / this.#wanted);
      return;
    }
    this.#concurrency = 0;
    this.#rounds = 0;
  }

  get #wanted(): number {
    return Math.floor(this.#concurrency * SHARE_OF_CONCURRENCY);
  }
}
