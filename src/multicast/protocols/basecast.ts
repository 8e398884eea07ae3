// BaseCast (Coelho, Algorithm 1). Each destination logs a message and gives it a timestamp from its logical clock. The
// destinations exchange and log these, the largest is final, and messages are delivered in the order of the final ones.
// It takes six steps, and is genuine. The other genuine protocols are variations of this class.

import { compareNames, destinationsOf, type Envelope, nameOf } from '../envelope.js';
import type { Entry } from '../records.js';
import type { Group, Protocol, ProtocolRules } from './protocol.js';

/** A message that this group has stamped and not yet delivered. */
export interface Stamped {
  readonly envelope: Envelope;
  /** The largest timestamp so far. It is final once no group is missing, and until then a lower bound. */
  timestamp: number;
  missing: readonly number[];
}

export interface BaseCastState {
  readonly clock: number;
  readonly pending: readonly Stamped[];
}

export class BaseCast implements Protocol {
  protected readonly group: Group;
  protected readonly pending: Map<string, Stamped>;
  protected clock: number;

  constructor(group: Group, saved?: BaseCastState) {
    this.group = group;
    this.clock = saved?.clock ?? 0;
    this.pending = new Map(saved?.pending.map((stamped) => [nameOf(stamped.envelope), stamped]));
  }

  get held(): number {
    return this.pending.size;
  }

  submit(envelope: Envelope): void {
    this.#setTimestamp(envelope);
  }

  /** The paper's SYNC-HARD. It carries the message, so a client that dies after reaching one group strands nobody. */
  receive(from: number, { timestamp, envelope }: Entry): void {
    if (envelope === undefined) return;
    // A message that is not pending is new: it cannot have been delivered without this timestamp, which comes once.
    const stamped = this.pending.get(nameOf(envelope)) ?? this.#setTimestamp(envelope);
    this.group.witness(envelope);
    stamped.timestamp = Math.max(stamped.timestamp, timestamp);
    stamped.missing = stamped.missing.filter((group) => group !== from);
    this.synchronize(stamped);
  }

  settle(): void {
    for (const { envelope } of this.deliverable(inTimestampOrder(this.pending.values()))) {
      this.pending.delete(nameOf(envelope));
      this.group.deliver(envelope);
    }
  }

  snapshot(): BaseCastState {
    return { clock: this.clock, pending: [...this.pending.values()] };
  }

  protected nextTimestamp(_: Envelope): number {
    return ++this.clock;
  }

  /** Without this, a message that is stamped later could get a final timestamp below one that has been delivered. */
  protected synchronize({ timestamp }: Stamped): void {
    this.clock = Math.max(this.clock, timestamp);
  }

  protected deliverable(ordered: readonly Stamped[]): readonly Stamped[] {
    const firstOpen = ordered.findIndex(({ missing }) => missing.length > 0);
    return firstOpen < 0 ? ordered : ordered.slice(0, firstOpen);
  }

  /** The paper's SET-HARD and SEND-HARD. */
  #setTimestamp(envelope: Envelope): Stamped {
    const { self, count } = this.group;
    const missing = destinationsOf(envelope.message, count).filter((group) => group !== self);
    const timestamp = this.nextTimestamp(envelope);
    const stamped = { envelope, timestamp, missing };
    this.pending.set(nameOf(envelope), stamped);
    for (const group of missing) this.group.send(group, { timestamp, envelope });
    return stamped;
  }
}

/** The paper compares timestamps alone, so that two equal ones block each other for ever. Names break the tie. */
export function inTimestampOrder<Item extends Pick<Stamped, 'envelope' | 'timestamp'>>(items: Iterable<Item>): Item[] {
  return [...items].sort(
    (first, second) => first.timestamp - second.timestamp || compareNames(first.envelope, second.envelope),
  );
}

export const BASECAST: ProtocolRules = {
  start: (group, saved) => new BaseCast(group, saved as BaseCastState | undefined),
  entrances: (destinations) => destinations,
};
