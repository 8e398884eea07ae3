// Bugs in ordered calls, for planted-bugs.js. They need a cluster with a multicast.

import { KeyQueues } from '#src/resource-manager/ordered/key-queues.js';
import { Ranks } from '#src/resource-manager/ordered/ranks.js';

const ordered = new WeakSet();

export const ORDERED_CALL_BUGS = {
  // A call that has run here may be waiting elsewhere for the senior, so both then wait until a deadline.
  'never-wound-an-ordered-call': {
    termination: 'coordinated',
    patches: [
      [Ranks.prototype, 'addOrdered', (add, transaction) => ordered.add(transaction) && add(transaction)],
      [
        Ranks.prototype,
        'precedes',
        (precedes, one, other) => precedes(one, other) || (ordered.has(one) && !ordered.has(other)),
      ],
    ],
    mix: { calls: { callAll: 2, transaction: 1, batch: 1 }, shards: 2, ids: [1, 2], faults: { delay: 1, pause: 1 } },
  },
  'promote-nobody': {
    termination: 'coordinated',
    patches: [[Ranks.prototype, 'promote', () => false]],
  },
  // Only the count of aborts shows this one. Seeds must pass with it, since no order can damage data.
  'start-a-call-out-of-turn': {
    termination: 'coordinated',
    patches: [
      [
        KeyQueues.prototype,
        'isFirst',
        function (_, member) {
          return this.has(member);
        },
      ],
    ],
  },
};
