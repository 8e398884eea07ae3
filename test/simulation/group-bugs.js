// The planted bugs of log groups. They show only in a cluster that has several, so plant them with `--groups`.

import { Ledger } from '#src/log-service/coordinated/ledger.js';

const MIX = { races: undefined, calls: { batch: 3, callAll: 5, lastCall: 4, statement: 2 }, patientClients: 3 };

export const GROUP_BUGS = {
  'claim-aborts-forwarded-vote': {
    mix: { ...MIX, faults: { lateGroups: 1 } },
    patches: [
      [
        Ledger.prototype,
        'abortTransactionsOf',
        function (original, shard) {
          this.mayAbort = () => true;
          original(shard);
          delete this.mayAbort;
        },
      ],
    ],
  },
  'vote-forwarded-before-its-dependency': {
    mix: { ...MIX, faults: { lateVotes: 2, lateGroups: 1 } },
    patches: [[Ledger.prototype, 'mayForward', () => true]],
  },
};
