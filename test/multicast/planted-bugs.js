// One bug for each protocol, which the order checker must catch. A bug replaces or adds methods of the protocol's class.
// Each gets the original method first.

import { BaseCast } from '#src/multicast/protocols/basecast.js';
import { FastCast } from '#src/multicast/protocols/fastcast.js';
import { GenericMulticast } from '#src/multicast/protocols/generic.js';
import { GeoPaxos } from '#src/multicast/protocols/geopaxos.js';
import { Optimistic } from '#src/multicast/protocols/optimistic.js';
import { Rounds } from '#src/multicast/protocols/rounds.js';
import { Sequencer } from '#src/multicast/protocols/sequencer.js';
import { Tree } from '#src/multicast/protocols/tree.js';

export const BUGS = {
  sequencer: {
    what: 'delivers before the instance is decided',
    target: Sequencer,
    methods: { foresee: (_, undecided) => undecided.flatMap(({ envelope }) => envelope ?? []) },
  },
  basecast: {
    what: 'does not raise its clock to the final timestamp',
    target: BaseCast,
    methods: { synchronize() {} },
  },
  fastcast: {
    what: "trusts a deposed leader's guess",
    target: FastCast,
    methods: {
      forecast(original, proposed) {
        const guesses = original(proposed);
        const { envelope } = proposed.findLast(({ type }) => type === 'submit') ?? {};
        const name = envelope && { sender: envelope.sender, sequence: envelope.sequence };
        return new Map([...guesses].map(([group, guess]) => [group, { ...guess, name }]));
      },
      guess(original, guess) {
        const { from, timestamp, name: envelope } = guess;
        this.trusted = [{ type: 'packet', packet: { from, entries: [{ timestamp, envelope }] } }];
        original(guess);
      },
      foresee(original, undecided) {
        return original([...(this.trusted ?? []), ...undecided]);
      },
    },
  },
  geopaxos: {
    what: 'lets two-group messages overtake too',
    target: GeoPaxos,
    methods: {
      deliverable(original, ordered) {
        const hasTwo = ({ parts }) => new Set(parts.map(({ shard }) => shard % this.group.count)).size === 2;
        const overtaking = ordered.filter(({ envelope, missing }) => missing.length === 0 && hasTwo(envelope.message));
        return [...new Set([...original(ordered), ...overtaking])];
      },
    },
  },
  generic: {
    what: 'forgets the message when its clock jumps',
    target: GenericMulticast,
    methods: {
      synchronize(original, stamped) {
        const before = this.clock;
        original(stamped);
        if (this.clock > before) this.previous.clear();
      },
    },
  },
  tree: {
    what: 'forwards out of order',
    target: Tree,
    methods: {
      submit(original, envelope) {
        const { group } = this;
        this.unsent ??= [];
        this.group = { ...group, send: (...entry) => this.unsent.unshift(entry) };
        original(envelope);
        this.group = group;
      },
      settle() {
        for (const entry of this.unsent?.splice(0) ?? []) this.group.send(...entry);
      },
    },
  },
  rounds: {
    what: 'closes a round with a bundle missing',
    target: Rounds,
    methods: {
      tick(original) {
        this.ticks = (this.ticks ?? 0) + 1;
        original();
      },
      hasAllBundles(original) {
        const isClosing = original() || this.ticks > 3;
        if (isClosing) this.ticks = 0;
        return isClosing;
      },
    },
  },
  optimistic: {
    what: 'delivers finally with a barrier missing',
    target: Optimistic,
    methods: {
      lowestBarrier(original) {
        return this.state.barriers.toSorted((first, second) => first - second)[1] ?? original();
      },
    },
  },
};

export async function withBug({ target: { prototype }, methods }, body) {
  const saved = Object.keys(methods).map((name) => [name, Object.getOwnPropertyDescriptor(prototype, name)]);
  for (const [name, method] of Object.entries(methods)) {
    const original = prototype[name];
    prototype[name] = function (...args) {
      return method.call(this, original?.bind(this), ...args);
    };
  }
  try {
    return await body();
  } finally {
    for (const [name, descriptor] of saved) {
      if (descriptor) Object.defineProperty(prototype, name, descriptor);
      else delete prototype[name];
    }
  }
}
