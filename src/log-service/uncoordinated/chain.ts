// Proposes an incarnation's single-shard votes, and the parts of its large votes, in rising instances of its pool. Each
// such instance is a link of the incarnation's chain. A link may have seen the effects of the links before it, so it
// counts only once they are all decided (rule 4).

import Denque from 'denque';
import type { Fences } from '../fences.js';
import { MAX_IN_FLIGHT_BYTES } from '../limits.js';
import type { Pool } from './pool.js';

interface Entry {
  /** The stored names: `lone` is a single-shard vote, and `body` is the updates of a large multi-shard vote. */
  readonly type: 'lone' | 'body';
  readonly sequence: number;
  /**
   * The updates that have not been proposed yet. An empty body takes no instance: it only waits for the links before
   * it.
   */
  updates: Uint8Array;
  readonly done: () => void;
}

interface Link {
  readonly sizeBytes: number;
  /** How many fences had been raised when the link was proposed. Its decision confirms them. */
  readonly fences: number;
  /** The entry whose last part this link holds, if any. */
  readonly ends: Entry | undefined;
  decided: boolean;
}

export class Chain {
  readonly #pool: Pool;
  readonly #incarnation: number;
  readonly #maxPartBytes: number;
  readonly #fences: Fences;
  readonly #onBroken: () => void;
  readonly #waiting = new Denque<Entry>();
  readonly #inFlight = new Denque<Link>();
  #links = 0;
  #waitingBytes = 0;
  #inFlightBytes = 0;

  constructor(pool: Pool, incarnation: number, maxPartBytes: number, fences: Fences, onBroken: () => void) {
    this.#pool = pool;
    this.#incarnation = incarnation;
    this.#maxPartBytes = maxPartBytes;
    this.#fences = fences;
    this.#onBroken = onBroken;
  }

  get length(): number {
    return this.#waiting.length + this.#inFlight.length;
  }

  get sizeBytes(): number {
    return this.#waitingBytes + this.#inFlightBytes;
  }

  /** Whether an entry is waiting for room in the pool's window. */
  get isBlocked(): boolean {
    return this.#waiting.length > 0 && !this.#pool.hasRoomFor('link');
  }

  /** Queues updates for the chain. `done` runs once their links, and all earlier links, are decided. */
  add(type: Entry['type'], sequence: number, updates: Uint8Array, done: () => void): void {
    if (type === 'lone') this.#fences.singleShardVoteCast();
    this.#waiting.push({ type, sequence, updates, done });
    this.#waitingBytes += updates.length;
  }

  /** Proposes as many links as there is room for, and returns whether it proposed any. */
  extend(): boolean {
    const linksBefore = this.#links;
    for (let entry = this.#waiting.peekFront(); entry !== undefined; entry = this.#waiting.peekFront()) {
      if (entry.type === 'body' && entry.updates.length === 0) {
        this.#inFlight.push({ sizeBytes: 0, fences: 0, ends: this.#waiting.shift(), decided: true });
      } else if (this.#pool.hasRoomFor('link') && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES) {
        this.#proposePart(entry);
      } else {
        break;
      }
    }
    return this.#links > linksBefore;
  }

  /** Runs the callbacks of the links that are decided and have no undecided link before them. */
  report(): void {
    for (let link = this.#inFlight.peekFront(); link?.decided; link = this.#inFlight.peekFront()) {
      this.#inFlight.shift();
      this.#inFlightBytes -= link.sizeBytes;
      link.ends?.done();
      if (link.ends?.type === 'lone') this.#fences.singleShardVoteCommitted();
      this.#fences.confirm(link.fences);
    }
  }

  clear(): void {
    this.#waiting.clear();
    this.#inFlight.clear();
  }

  #proposePart(entry: Entry): void {
    const isLast = entry.updates.length <= this.#maxPartBytes;
    const part = isLast ? entry.updates : entry.updates.subarray(0, this.#maxPartBytes);
    if (isLast) this.#waiting.shift();
    else entry.updates = entry.updates.subarray(part.length);
    const ends = isLast ? entry : undefined;
    const link: Link = { sizeBytes: part.length, fences: this.#fences.raised, ends, decided: false };
    this.#inFlight.push(link);
    this.#waitingBytes -= part.length;
    this.#inFlightBytes += part.length;
    const type = entry.type === 'lone' && !isLast ? 'head' : entry.type;
    this.#pool.propose(this.#pool.allocate(), [type, this.#incarnation, entry.sequence, this.#links++, part], (won) => {
      if (won) link.decided = true;
      else this.#onBroken();
    });
  }
}
