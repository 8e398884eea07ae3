// Remembers which messages a group has logged, so that it drops their repeats. It is part of the replicated state.
//
// The table is bounded, so it must forget senders, and a forgotten sender's repeat would look new. So it refuses every
// message that is no younger than the youngest that it has forgotten. A wrong clock can then lose a message, but never
// repeat one. This is from "Efficient At-Most-Once Messages Based on Synchronized Clocks", by Liskov, Shrira and Wroclawski.

import type { Envelope } from '../envelope.js';
import type { Submission } from '../records.js';

export const MAX_SENDERS = 4096;
/** With this many messages of a sender above its floor, only the oldest that it still sends is admitted. */
const MAX_ABOVE_FLOOR = 4096;

interface Sender {
  /** All sequence numbers below this count as logged. */
  floor: number;
  /** The others that are logged, in ascending order. */
  readonly logged: number[];
  latestMs: number;
}

export interface SendersState {
  readonly senders: readonly (readonly [string, Sender])[];
  readonly forgottenMs: number;
}

export class Senders {
  readonly #senders: Map<string, Sender>;
  #forgottenMs: number;

  constructor(saved?: SendersState) {
    this.#senders = new Map(saved?.senders);
    this.#forgottenMs = saved?.forgottenMs ?? 0;
  }

  get forgottenMs(): number {
    return this.#forgottenMs;
  }

  isNew({ sender, sequence, sentMs }: Envelope): boolean {
    if (sentMs <= this.#forgottenMs) return false;
    const known = this.#senders.get(sender);
    return !known || (sequence >= known.floor && known.logged[placeOf(sequence, known.logged) - 1] !== sequence);
  }

  hasRoomFor({ envelope, floor }: Submission): boolean {
    const logged = this.#senders.get(envelope.sender)?.logged ?? [];
    return envelope.sequence <= floor || logged.length - placeOf(floor, logged) < MAX_ABOVE_FLOOR;
  }

  add(envelope: Envelope, floor = 0): void {
    if (!this.isNew(envelope)) return;
    const known = this.#senders.get(envelope.sender) ?? { floor, logged: [], latestMs: 0 };
    const { logged } = known;
    this.#senders.set(envelope.sender, known);
    logged.splice(placeOf(envelope.sequence, logged), 0, envelope.sequence);
    known.latestMs = Math.max(known.latestMs, envelope.sentMs);
    // The list grows past its limit only with messages that came through other groups, which cannot be refused.
    known.floor = Math.max(known.floor, floor, logged.at(-2 * MAX_ABOVE_FLOOR) ?? 0);
    while ((logged[0] ?? known.floor) < known.floor) logged.shift();
    if (this.#senders.size > MAX_SENDERS) this.#forgetOldest();
  }

  snapshot(): SendersState {
    return { senders: [...this.#senders], forgottenMs: this.#forgottenMs };
  }

  #forgetOldest(): void {
    const [name, { latestMs }] = [...this.#senders].reduce((oldest, next) =>
      next[1].latestMs < oldest[1].latestMs ? next : oldest,
    );
    this.#senders.delete(name);
    this.#forgottenMs = Math.max(this.#forgottenMs, latestMs);
  }
}

/** How many of the ascending numbers are at most `sequence`. It is usually all of them. */
function placeOf(sequence: number, ascending: readonly number[]): number {
  return ascending.findLastIndex((other) => other <= sequence) + 1;
}
