// Bugs to plant in the modes of rounds. See planted-bugs.js. `needsLedger` says that a bug shows only
// with the log service on top.

import { LogNodeContext } from '#src/consensus/log-node/context.js';
import { Candidacy } from '#src/consensus/paxos/candidacy.js';
import { CatchUp } from '#src/consensus/paxos/catch-up.js';
import { Reports } from '#src/consensus/paxos/reports.js';
import { majorityOf } from '#src/consensus/quorum.js';
import { RoundsMember } from '#src/consensus/rounds/member.js';
import { RoundsSubmitter } from '#src/consensus/rounds/submitter.js';
import { Layout } from '#src/consensus/rounds/voting/layout.js';
import { Foresight } from '#src/log-service/coordinated/foresight.js';
import { Ledger } from '#src/log-service/coordinated/ledger.js';
import { decodeInstance } from '#src/log-service/coordinated/records.js';

const LARGE = 2 ** 30;

/** The pick rule is a plain function, which cannot be patched. Reports in the opposite order of rounds mislead it. */
export function withRoundReversed(report) {
  if (!report?.round) return report;
  const { epoch, attempt, proposer, step = 0 } = report.round;
  const mirrored = proposer.replace(/./g, (letter) => String.fromCharCode(255 - letter.charCodeAt(0)));
  const round = { epoch: LARGE - epoch, attempt: LARGE - attempt, proposer: mirrored, step: LARGE - step };
  return { ...report, round };
}

const firstMaps = new WeakMap();

function addKeepingFirstMap(original, voter, report) {
  if (report?.cells && !firstMaps.has(this)) firstMaps.set(this, report);
  const result = original(voter, report);
  return result?.picked?.cells ? { picked: firstMaps.get(this) } : result;
}

function followWithFixedToken(original, events) {
  this.token = 'the same in every life';
  original(events);
}

function answerInAnyGeneration(original, service, handle) {
  return original(service, (from, message) =>
    handle(from, message.type === 'cast' ? { ...message, generation: this.generation } : message),
  );
}

function submitWithShardAsKey(original, bytes) {
  const [record] = decodeInstance(bytes);
  original(bytes, record.type === 'run' ? record.shard : undefined);
}

let lastLedgerState;

function rememberState(original, shard) {
  lastLedgerState = original(shard);
  return lastLedgerState;
}

/** The last ledger that the original asks is the copy that has the foreseen records. */
function foreseeAborts(original, shard) {
  const state = original(shard);
  return { ...state, foreseen: lastLedgerState.outcomes.slice(state.outcomes.length) };
}

function quorumOfMajority() {
  return majorityOf(this.acceptors);
}

export const ROUNDS_BUGS = {
  'pick-the-lowest-round': {
    patches: [
      [Reports.prototype, 'add', (original, voter, report) => original(voter, withRoundReversed(report))],
      [
        Candidacy.prototype,
        'onPhase1b',
        (original, voter, page) => original(voter, { ...page, entries: page.entries.map(withRoundReversed) }),
      ],
    ],
  },
  'decide-fast-by-a-majority': { patches: [[Layout.prototype, 'quorumOf', quorumOfMajority]] },
  'keep-the-first-copied-vote': {
    patches: [[CatchUp.prototype, 'finishCopy', (original, sources) => original(sources.slice(0, 1))]],
  },
  'vote-on-one-relay': { patches: [[Layout.prototype, 'relaysToVote', () => 1]] },
  'keep-a-token-over-a-restart': { patches: [[RoundsMember.prototype, 'follow', followWithFixedToken]] },
  'recover-one-lane-map': { patches: [[Reports.prototype, 'add', addKeepingFirstMap]] },
  'skip-for-a-whole-site': { patches: [[Layout.prototype, 'relaysToSkip', () => 1]] },
  'vote-in-a-lost-generation-plan': { patches: [[LogNodeContext.prototype, 'answer', answerInAnyGeneration]] },
  'let-suspicions-commute': {
    patches: [[RoundsSubmitter.prototype, 'submit', submitWithShardAsKey]],
    needsLedger: true,
  },
  'report-a-foreseen-abort': {
    patches: [
      [Ledger.prototype, 'stateOf', rememberState],
      [Foresight.prototype, 'stateOf', foreseeAborts],
    ],
    needsLedger: true,
  },
  'fence-without-the-frontier': {
    patches: [[RoundsMember.prototype, 'frontier', (_, done) => done()]],
    needsLedger: true,
  },
};
