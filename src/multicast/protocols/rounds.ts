// The non-genuine protocol of Schiper, section 4.2. In each round, every group sends every other a bundle of the messages
// that it has logged for it. A group that has logged all the bundles delivers them in the order of their groups, and
// starts the next round. It takes six steps at best. All groups write while idle, and all stop when one does.

import { destinationsOf, type Envelope } from '../envelope.js';
import type { Entry } from '../records.js';
import type { Group, Protocol, ProtocolRules } from './protocol.js';

interface RoundsState {
  round: number;
  /** The messages for this group's next bundle. */
  readonly waiting: Envelope[];
  /**
   * For each group, what it has sent and this one has not delivered. An entry's timestamp is its round, and an entry
   * without a message ends a bundle.
   */
  readonly bundles: Entry[][];
}

export class Rounds implements Protocol {
  protected readonly group: Group;
  protected readonly state: RoundsState;

  constructor(group: Group, saved?: RoundsState) {
    this.group = group;
    this.state = saved ?? { round: 0, waiting: [], bundles: Array.from({ length: group.count }, () => []) };
  }

  get held(): number {
    return this.state.bundles.reduce((held, entries) => held + entries.length, this.state.waiting.length);
  }

  submit(envelope: Envelope): void {
    this.state.waiting.push(envelope);
  }

  receive(from: number, entry: Entry): void {
    this.state.bundles[from]?.push(entry);
  }

  /** An idle group starts a round only at a tick. It would otherwise write as fast as its disk allows. */
  tick(): void {
    this.#sendBundle();
  }

  settle(): void {
    while (this.held > 0) {
      this.#sendBundle();
      if (!this.hasAllBundles()) return;
      this.#closeRound();
    }
  }

  snapshot(): RoundsState {
    return this.state;
  }

  protected hasAllBundles(): boolean {
    return this.state.bundles.every((entries) => entries.some(({ envelope }) => envelope === undefined));
  }

  #sendBundle(): void {
    const { self, count } = this.group;
    const { round: timestamp, waiting, bundles } = this.state;
    if (bundles[self]?.length !== 0) return;
    const send = (to: number, entry: Entry): void =>
      to === self ? this.receive(self, entry) : this.group.send(to, entry);
    for (const envelope of waiting.splice(0)) {
      for (const to of destinationsOf(envelope.message, count)) send(to, { timestamp, envelope });
    }
    for (let to = 0; to < count; to++) send(to, { timestamp });
  }

  #closeRound(): void {
    for (const entries of this.state.bundles) {
      const bundle = entries.splice(0, entries.findIndex(({ envelope }) => envelope === undefined) + 1);
      for (const { envelope } of bundle) if (envelope) this.group.deliver(envelope);
    }
    this.state.round++;
  }
}

export const ROUNDS: ProtocolRules = {
  start: (group, saved) => new Rounds(group, saved as RoundsState | undefined),
  entrances: (destinations) => destinations.slice(0, 1),
  tickMs: 10,
};
