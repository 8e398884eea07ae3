// Bugs to plant in the production classes from outside, to prove that the tests would notice them.
// Each has `patches` of [object, method, replacement], where the replacement gets the original first,
// and may have the `termination` that it applies to, and a `mix` under which seeds are likelier to meet it.

import { LogNodeContext } from '#src/consensus/log-node/context.js';
import { Acceptor } from '#src/consensus/paxos/acceptor.js';
import { AcceptorLog } from '#src/consensus/paxos/acceptor-log.js';
import { NO_ROUND } from '#src/consensus/paxos/round.js';
import { LogNodeSet } from '#src/consensus/quorum.js';
import { CoordinatedIncarnation } from '#src/log-service/coordinated/coordinated-incarnation.js';
import { Ledger } from '#src/log-service/coordinated/ledger.js';
import { Fences } from '#src/log-service/fences.js';
import { PoolIncarnation } from '#src/log-service/uncoordinated/pool-incarnation.js';
import { PoolReplay } from '#src/log-service/uncoordinated/pool-replay.js';
import { VoteLookup } from '#src/log-service/uncoordinated/vote-lookup.js';
import { LockManager } from '#src/resource-manager/locks/lock-manager.js';
import { Checkpointer } from '#src/resource-manager/recovery/checkpointer.js';
import { HostedShard } from '#src/resource-manager/recovery/hosted-shard.js';
import { RequestTable } from '#src/resource-manager/request-table.js';
import { ResourceManager } from '#src/resource-manager/resource-manager.js';
import { Speculation } from '#src/resource-manager/speculation.js';
import { Termination } from '#src/resource-manager/termination.js';
import { CANCEL_BUGS } from './cancels.js';
import { DEPLOY_BUGS } from './deploys.js';
import { GROUP_BUGS } from './group-bugs.js';
import { racesOnly } from './mix.js';
import { ORDERED_CALL_BUGS } from './ordered-call-bugs.js';
import { RESHARD_BUGS } from './reshards.js';
import { ROUNDS_BUGS } from './rounds-bugs.js';
import { SNAPSHOT_BUGS } from './snapshot-bugs.js';

const gives = (value) => () => value;
const nothing = () => {};
const INCARNATIONS = [CoordinatedIncarnation.prototype, PoolIncarnation.prototype];

/** Each suspicion aborts at once, on the suspecting shard alone. */
function abortLocally(incarnation) {
  const undecided = new WeakMap();
  function vote(original, transaction, participants, updates, decided) {
    const votes = undecided.get(this) ?? undecided.set(this, new Map()).get(this);
    votes.set(transaction, (outcome) => votes.delete(transaction) && decided(outcome));
    original(transaction, participants, updates, votes.get(transaction));
  }
  function suspect(_, transaction) {
    undecided.get(this)?.get(transaction)?.('abort');
  }
  return [
    [incarnation, 'vote', vote],
    [incarnation, 'suspect', suspect],
  ];
}

let releasesAtOnce = false;

/** Each breaks one of the ten rules. */
export const RULE_BUGS = {
  'reply-before-sync': {
    patches: [
      [
        LogNodeContext.prototype,
        'persistThenSend',
        function (original, ...reply) {
          this.send(...reply);
          original(...reply);
        },
      ],
    ],
    mix: { faults: { blackout: 1 }, syncMs: [2, 10] },
  },
  'ignore-a-promise': {
    patches: [[AcceptorLog.prototype, 'promise', nothing]],
    mix: { faults: { suspicion: 1 } },
  },
  'ignore-an-abort-vote': {
    patches: [
      [VoteLookup.prototype, 'isFor', gives(true)],
      [
        CoordinatedIncarnation.prototype,
        'vote',
        (vote, transaction, participants, updates, decided) =>
          vote(transaction, participants, updates, () => decided('commit')),
      ],
    ],
    mix: { faults: { crash: 1, clientCrash: 1 }, shards: 2 },
  },
  'take-back-a-vote': {
    patches: INCARNATIONS.flatMap(abortLocally),
    mix: { faults: { delay: 1, reset: 1, clientCrash: 1 }, shards: 2 },
  },
  'commit-without-the-others': {
    patches: [
      [Termination.prototype, 'commit', (commit, transaction, local, all) => commit(transaction, local, [all[0]])],
    ],
    mix: { faults: { crash: 1, zombie: 1 }, shards: 2 },
  },
  'count-a-replaced-vote': {
    termination: 'coordinated',
    patches: [
      [Ledger.prototype, 'isCurrent', gives(true)],
      [
        Ledger.prototype,
        'isInSequence',
        (inSequence, run, at) => run.incarnation < at.incarnation || inSequence(run, at),
      ],
    ],
    mix: { faults: { zombie: 1 } },
  },
  'leave-the-window-open': {
    termination: 'uncoordinated',
    patches: [[PoolIncarnation.prototype, 'windowToClose', gives(1)]],
  },
  'replay-in-instance-order': {
    termination: 'uncoordinated',
    patches: [[PoolReplay.prototype, 'insertionIndex', (_, held) => held.length]],
    mix: { faults: { crash: 1 } },
  },
  'count-a-vote-after-a-lost-one': {
    patches: [
      [Ledger.prototype, 'isInSequence', gives(true)],
      [PoolReplay.prototype, 'isNextLink', gives(true)],
    ],
  },
  'release-locks-early': {
    patches: [
      [
        LockManager.prototype,
        'acquire',
        function (acquire, owner, request) {
          if (request.tables.length > 0) this.release(owner);
          return acquire(owner, request);
        },
      ],
    ],
    mix: { episodes: 2, faults: { reset: 1 } },
  },
  'release-before-the-last-lock': {
    termination: 'coordinated',
    patches: [
      [
        ResourceManager.prototype,
        'receive',
        (receive, from, message) => {
          // An earlier participant lets go of its rows as soon as it has run, while the last may still wait for a lock.
          releasesAtOnce = message.body?.type === 'execute' && !message.body.commit;
          receive(from, message);
          releasesAtOnce = false;
        },
      ],
      [
        LockManager.prototype,
        'writes',
        function (writes, owner) {
          const wrote = writes(owner);
          if (releasesAtOnce) this.releaseRows(owner);
          return wrote;
        },
      ],
    ],
    mix: { episodes: 2, faults: { lateVotes: 1 }, calls: { callAll: 1 } },
  },
  'log-no-dependency': {
    termination: 'coordinated',
    patches: [[Speculation.prototype, 'dependencyOf', nothing]],
    mix: { faults: { lateVotes: 1, crash: 1 }, shards: 2, calls: { callAll: 2, statement: 1 } },
  },
  'commit-a-dependent-at-once': {
    termination: 'coordinated',
    patches: [[Ledger.prototype, 'outcomeOf', (outcomeOf, shard, name) => outcomeOf(shard, name) ?? 'commit']],
    mix: { faults: { lateVotes: 1, crash: 1 }, shards: 2, calls: { callAll: 2, statement: 1 } },
  },
  'read-an-undecided-vote': {
    termination: 'coordinated',
    patches: [
      [
        Termination.prototype,
        'fenceReads',
        function (_, transaction, done) {
          transaction.dependency = undefined;
          this.fence(done);
        },
      ],
    ],
    mix: { faults: { lateVotes: 1 }, shards: 2, calls: { callAll: 2, statement: 1, reader: 1 } },
  },
  'skip-the-read-fence': {
    patches: [[Termination.prototype, 'fence', (_, done) => done()]],
    mix: { faults: { zombie: 1 } },
  },
  'show-uncommitted-rows': {
    patches: [[Fences.prototype, 'hasCommitted', gives(true)]],
    mix: { faults: { blackout: 1, suspicion: 1 }, syncMs: [2, 10], calls: { statement: 1, reader: 1 } },
  },
  'serve-before-settling': {
    patches: [[HostedShard.prototype, 'hasCompleteHistory', gives(true)]],
    mix: { faults: { suspicion: 1 }, standbys: 1, reordering: 0.1, lateMs: 30 },
  },
  'replay-only-up-to-the-claim': {
    patches: [
      [HostedShard.prototype, 'hasCompleteHistory', (_, page) => page.caughtUp],
      [Ledger.prototype, 'abortTransactionsOf', nothing],
      [Ledger.prototype, 'isCurrent', gives(true)],
      [VoteLookup.prototype, 'suspect', nothing],
    ],
  },
  'run-a-forgotten-request': {
    patches: [[RequestTable.prototype, 'find', (find, id) => (find(id) === 'forgotten' ? 'new' : find(id))]],
  },
  'run-a-retry-twice': {
    patches: [[RequestTable.prototype, 'find', gives('new')]],
    mix: { loss: 0.02, duplication: 0.03 },
  },
  'truncate-early': {
    patches: [
      [
        Checkpointer.prototype,
        'store',
        (store, shard, copy, label, done) => {
          // The checkpoint is still on its way to the archive when the log is cut.
          store(shard, copy, label, nothing);
          copy.finish(() => done({ sizeBytes: 0 }));
        },
      ],
    ],
    mix: { faults: { crash: 1 }, checkpointBytes: 2000 },
  },
  'vote-without-copying': {
    patches: [
      [
        Acceptor.prototype,
        'copyFrom',
        (_, _source, done) => {
          done();
          return nothing;
        },
      ],
    ],
  },
  'count-an-outdated-generation': {
    patches: [[LogNodeSet.prototype, 'isCurrent', gives(true)]],
  },
  'outlive-a-successor': {
    termination: 'uncoordinated',
    patches: [
      [AcceptorLog.prototype, 'promise', nothing],
      [AcceptorLog.prototype, 'promisedIn', gives(NO_ROUND)],
      [AcceptorLog.prototype, 'isDecided', gives(false)],
    ],
  },
  'checkpoint-no-outcomes': {
    patches: [[RequestTable, 'decode', () => new RequestTable()]],
  },
  'never-truncate': {
    patches: [[AcceptorLog.prototype, 'truncate', nothing]],
  },
  'no-back-pressure': {
    patches: INCARNATIONS.map((incarnation) => [incarnation, 'congested', gives(false)]),
  },
};

/** A transaction takes none of the locks on tables that `isSkipped` picks out. */
function skipLocks(isSkipped) {
  const acquire = (original, owner, request) =>
    original(owner, { ...request, tables: request.tables.filter((lock) => !isSkipped(lock)) });
  return [[LockManager.prototype, 'acquire', acquire]];
}

/** Each breaks a constraint across shards. */
export const CONSTRAINT_BUGS = {
  'write-an-entry-unlocked': {
    patches: skipLocks(({ table }) => table.startsWith('_sprintdb_index_')),
    mix: racesOnly({ reference: '', teamKey: 'id', subjects: { names: 1 } }),
  },
  'check-a-parent-unlocked': {
    patches: skipLocks(({ table, scope }) => table === 'team' && !scope.writes),
    mix: racesOnly({ reference: '', teamKey: 'id', subjects: { teams: 1 } }),
  },
};

export const BUGS = {
  ...RULE_BUGS,
  ...CONSTRAINT_BUGS,
  ...SNAPSHOT_BUGS,
  ...RESHARD_BUGS,
  ...DEPLOY_BUGS,
  ...CANCEL_BUGS,
  ...ROUNDS_BUGS,
  ...GROUP_BUGS,
  ...ORDERED_CALL_BUGS,
};

export const appliesTo = (name, termination) => (BUGS[name].termination ?? termination) === termination;

/** Runs `body` with the bug in place. Throws if what it patches is gone. */
export async function withBug(name, body) {
  const originals = BUGS[name].patches.map(([target, method, replacement]) => {
    const original = Object.getOwnPropertyDescriptor(target, method);
    if (!original) throw new Error(`Cannot plant ${name}: ${target.constructor.name} no longer has ${method}`);
    const kind = original.get ? 'get' : 'value';
    function patched(...args) {
      return replacement.call(this, original[kind].bind(this), ...args);
    }
    Object.defineProperty(target, method, { ...original, [kind]: patched });
    return [target, method, original];
  });
  try {
    return await body();
  } finally {
    for (const original of originals) Object.defineProperty(...original);
  }
}
