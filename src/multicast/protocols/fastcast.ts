// FastCast (Coelho, Algorithm 2). It is BaseCast with a fast path of four steps. As a leader proposes a message, it
// guesses the timestamp and sends the guess to the other destinations, which log it while the real one is being decided.
// When the real timestamps arrive, the leader delivers without waiting until they too are logged.
//
// The paper keeps each guess, to compare it with the real timestamp. Here a guess only raises the clock, because that is
// all that logging the real one would add: no message that is stamped later can then come first. So a guess that is too
// high works too, and one that is logged after the delivery blocks nothing. After one that is too low, it takes six steps.
//
// Messages to one group must not overtake as in GeoPaxos. A new leader, which has seen only the log, has to find the same
// order, and that holds only if the order is that of the timestamps alone.

import { destinationsOf, type Envelope, nameOf } from '../envelope.js';
import type { Guess, MulticastRecord } from '../records.js';
import { BASECAST, BaseCast, type BaseCastState, inTimestampOrder, type Stamped } from './basecast.js';
import type { ProtocolRules } from './protocol.js';

export class FastCast extends BaseCast {
  /** What the clock will be, at most, once this leader's proposals are decided. It is not replicated. */
  #softClock = 0;

  /** The paper's SYNC-SOFT. */
  guess({ timestamp }: Guess): void {
    this.clock = Math.max(this.clock, timestamp);
  }

  /** The paper's task 4. Each group gets one guess, the largest. */
  forecast(proposed: readonly MulticastRecord[]): Map<number, Guess> {
    const { self, count } = this.group;
    const guesses = new Map<number, Guess>();
    const expect = (envelope: Envelope | undefined): void => {
      if (envelope === undefined || this.pending.has(nameOf(envelope))) return;
      const guess = { type: 'guess', from: self, timestamp: ++this.#softClock } as const;
      for (const group of destinationsOf(envelope.message, count)) if (group !== self) guesses.set(group, guess);
    };
    this.#raiseSoftClock(this.clock);
    for (const record of proposed) {
      if (record.type === 'submit') expect(record.envelope);
      if (record.type === 'guess') this.#raiseSoftClock(record.timestamp);
      if (record.type !== 'packet') continue;
      for (const { envelope, timestamp } of record.packet.entries) {
        expect(envelope);
        this.#raiseSoftClock(timestamp);
      }
    }
    return guesses;
  }

  /** The paper's tasks 6 and 7. The timestamps in a packet are decided in the group that sent them, so they are true. */
  foresee(undecided: readonly MulticastRecord[]): Envelope[] {
    const packets = undecided.flatMap((record) => (record.type === 'packet' ? [record.packet] : []));
    if (packets.length === 0) return [];
    const foreseen = new Map<string, Stamped>(this.pending);
    for (const { from, entries } of packets) {
      for (const { envelope, timestamp } of entries) {
        const known = envelope && foreseen.get(nameOf(envelope));
        if (!known) continue;
        const missing = known.missing.filter((group) => group !== from);
        foreseen.set(nameOf(known.envelope), { ...known, timestamp: Math.max(known.timestamp, timestamp), missing });
      }
    }
    const final = this.deliverable(inTimestampOrder(foreseen.values()));
    return final.filter(({ timestamp }) => timestamp <= this.clock).map(({ envelope }) => envelope);
  }

  #raiseSoftClock(timestamp: number): void {
    this.#softClock = Math.max(this.#softClock, timestamp);
  }
}

export const FASTCAST: ProtocolRules = {
  ...BASECAST,
  start: (group, saved) => new FastCast(group, saved as BaseCastState | undefined),
};
