// Multicast by atomic broadcast (Coelho, section 2.4.1). Group 0 logs every message and delivers it to the shards of all
// groups, so the order is that of one log. It takes three steps, and is not genuine.

import type { Envelope } from '../envelope.js';
import type { Group, Protocol, ProtocolRules } from './protocol.js';

export class Sequencer implements Protocol {
  readonly held = 0;
  readonly #group: Group;

  constructor(group: Group) {
    this.#group = group;
  }

  submit(envelope: Envelope): void {
    this.#group.deliver(envelope);
  }
}

export const SEQUENCER: ProtocolRules = { start: (group) => new Sequencer(group), entrances: () => [0], deliverer: 0 };
