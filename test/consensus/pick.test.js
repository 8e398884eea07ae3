// Tries the pick rule on every list of reports that leaves it possible that a quorum has decided something.
//
// The protocol ensures three things, and nothing else is assumed. A round that is not fast has one value for each cell.
// Every vote in a round above a decision holds that decision, which is what this test shows by induction. And an
// acceptor reports only its highest vote. So it may have been in the deciding quorum if it reports that vote or a later
// one, or if it does not report at all.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { close, fastQuorumOf, pick } from '#src/consensus/paxos/pick.js';
import { majorityOf } from '#src/consensus/quorum.js';
import { withRoundReversed } from '../simulation/rounds-bugs.js';

const SIZES = [1, 2, 3, 4, 5];
const OFFER = Buffer.from('o');
const CELLS = { a: [0, 0], b: [0, 1], c: [1, 0] };

const roundOf = (epoch, attempt, step) => ({ epoch, attempt, proposer: 'p', step });
const [EARLIER, PLAN, RECOVERY] = [roundOf(1, 0), roundOf(2, 0), roundOf(2, 1)];
const stepOf = (step) => roundOf(2, 0, step);

const vote = (round, text, quorum) => ({ instance: 0, round, quorum, value: Buffer.from(text) });
const cellOf = (name) => ({ lane: CELLS[name][0], position: CELLS[name][1], value: Buffer.from(name) });
const cellsVote = (round, shape, names) => ({ instance: 0, round, shape, cells: [...names].map(cellOf) });

/** What an acceptor may report that has not voted in the plan's round. */
const earlierReports = (fastQuorum) => [
  undefined,
  { instance: 0, promised: RECOVERY },
  vote(EARLIER, 'w', fastQuorum),
  cellsVote(EARLIER, 'lanes', 'c'),
];

// A case is a decision. It has the `states` that an acceptor can be in, and `facts` that each need a `quorum`. A state
// `backs` the facts that its acceptor may have voted for. `holds` says whether a proposal keeps the decision.

const state = (report, backs = '') => ({ report, backs });

function valueCase(name, { step, quorum, fastQuorum, isFast }) {
  const own = isFast ? quorum : undefined;
  const rivals = isFast ? ['u', 'w'] : [];
  const later = [vote(stepOf(step + 1), 'v', own), vote(RECOVERY, 'v'), vote(undefined, 'v')];
  return {
    name,
    quorum,
    facts: 'v',
    holds: (text) => text === 'v',
    states: [
      ...earlierReports(fastQuorum).map((report) => state(report)),
      ...(step > 0 ? [state(vote(PLAN, 'w', fastQuorum))] : []),
      ...rivals.map((text) => state(vote(stepOf(step), text, own))),
      ...[vote(stepOf(step), 'v', own), ...later].map((report) => state(report, 'v')),
    ],
  };
}

/** `votes` lists the cells that one acceptor may hold, in the order in which it voted for them. */
function cellsCase(shape, facts, votes, { quorum, closed, holds }) {
  return {
    name: `${shape} with ${facts}`,
    quorum,
    facts,
    holds,
    states: [
      ...[undefined, vote(EARLIER, 'w')].map((report) => state(report)),
      ...votes.map((names) => state(cellsVote(PLAN, shape, names), names)),
      state(vote(RECOVERY, closed), facts),
    ],
  };
}

function casesOf(acceptors, fastQuorum) {
  const quorum = majorityOf(acceptors);
  const lanes = (facts, votes) =>
    cellsCase('lanes', facts, votes, { quorum, closed: facts, holds: (text) => text === facts });
  // The foreseen records are there once each, in the order of their lane, and before the offer.
  const history = (facts) =>
    cellsCase('history', facts, ['a', 'b', 'c', 'ba', 'ca', 'bc', 'cba'], {
      quorum,
      closed: `${facts}o`,
      holds: (text) => /^a?b?c?o$/.test(text) && [...facts].every((name) => text.includes(name)),
    });
  return [
    ...[0, 1].flatMap((step) => [
      valueCase(`classic step ${step}`, { step, quorum, fastQuorum }),
      valueCase(`fast step ${step}`, { step, quorum: fastQuorum, fastQuorum, isFast: true }),
    ]),
    // A lane that was skipped has no votes.
    lanes('a', ['a']),
    lanes('c', ['c']),
    lanes('ac', ['a', 'c', 'ac', 'ca']),
    ...['a', 'ab', 'ac', 'abc'].map(history),
  ];
}

/** Calls `visit` with each list of `length` states in which no fact lacks more backers than a quorum can spare. */
function eachList({ states, facts, quorum }, acceptors, length, visit) {
  const lacking = states.map(({ backs }) => [...facts].map((fact) => (backs.includes(fact) ? 0 : 1)));
  const list = [];
  const extend = (lacks) => {
    if (list.length === length) return visit(list);
    for (const [at, { report }] of states.entries()) {
      const more = lacks.map((count, fact) => count + lacking[at][fact]);
      if (more.some((count) => count > acceptors - quorum)) continue;
      list.push(report);
      extend(more);
      list.pop();
    }
  };
  extend([...facts].map(() => 0));
}

function check(decision, rule, reports, acceptors) {
  const text = close(rule(reports, acceptors), () => OFFER).toString();
  if (!decision.holds(text)) assert.fail(`${decision.name}: "${text}" is picked from ${JSON.stringify(reports)}`);
}

/** Returns how many lists it has tried. */
function checkReports(acceptors, { rule = pick, fastQuorum = fastQuorumOf(acceptors), only = /./ } = {}) {
  let lists = 0;
  for (const decision of casesOf(acceptors, fastQuorum).filter(({ name }) => only.test(name))) {
    for (let length = majorityOf(acceptors); length <= acceptors; length++) {
      eachList(decision, acceptors, length, (reports) => {
        check(decision, rule, reports, acceptors);
        lists++;
      });
    }
  }
  return lists;
}

/**
 * An acceptor of the quorum loses its disk, and stores what it picks from a majority of the others. Its report must back
 * the decision as the lost one did. The acceptors are then again in a state that `checkReports` covers, so any number of
 * them may rejoin in turn.
 */
function checkRejoining(acceptors, store = pick) {
  for (const decision of casesOf(acceptors, fastQuorumOf(acceptors))) {
    const step = Number(decision.name.match(/step (\d)/)?.[1] ?? 0);
    for (let length = majorityOf(acceptors); length < acceptors; length++) {
      eachList(decision, acceptors, length, (sources) => {
        const stored = store(sources, acceptors);
        const { epoch, attempt, step: storedStep = 0 } = stored?.round ?? RECOVERY;
        assert.ok(epoch === PLAN.epoch && (attempt > 0 || storedStep >= step), 'it stores no vote of a lower round');
        check(decision, (reports) => reports[0], [stored, ...sources], acceptors);
      });
    }
  }
}

for (const acceptors of SIZES) {
  test(`with ${acceptors} acceptors, whatever a quorum may have decided is picked, also after one rejoins`, (t) => {
    const lists = checkReports(acceptors);
    checkRejoining(acceptors);
    assert.ok(lists > 4 ** acceptors);
    t.diagnostic(`${lists} lists of reports`);
  });
}

test('two fast quorums and a majority always share an acceptor, and smaller fast quorums would not', () => {
  for (let acceptors = 1; acceptors <= 20; acceptors++) {
    const overlap = (quorum) => 2 * quorum + majorityOf(acceptors) - 2 * acceptors;
    assert.ok(overlap(fastQuorumOf(acceptors)) > 0 && overlap(fastQuorumOf(acceptors) - 1) <= 0);
  }
});

const firstVote = (reports) => reports.find((report) => report?.value ?? report?.cells);

/** Asks for as many equal votes as two fast quorums share, as section 3.3 of the multicoordinated paper does. */
function pickByOverlapOfFastQuorums(reports, acceptors) {
  const raised = (quorum) => quorum && 2 * quorum - reports.length;
  return pick(
    reports.map((report) => report && { ...report, quorum: raised(report.quorum) }),
    acceptors,
  );
}

function pickOneMap(reports, acceptors) {
  const picked = pick(reports, acceptors);
  return picked?.cells ? reports.find((report) => report?.round === picked.round) : picked;
}

const pickLowestRound = (reports, acceptors) => pick(reports.map(withRoundReversed), acceptors);
const pickIgnoringSteps = (reports, acceptors) =>
  pick(
    reports.map((report) => (report?.round ? { ...report, round: { ...report.round, step: undefined } } : report)),
    acceptors,
  );

const MUTANTS = {
  'the lowest round wins': () => checkReports(3, { rule: pickLowestRound }),
  'steps are not told apart': () => checkReports(3, { rule: pickIgnoringSteps }),
  'a bare majority decides a fast round': () => checkReports(3, { fastQuorum: 2 }),
  'the threshold is n - 2E': () => checkReports(5, { rule: pickByOverlapOfFastQuorums, only: /fast/ }),
  "seven acceptors use R*'s own quorum": () => checkReports(7, { fastQuorum: 5, only: /fast/ }),
  'one lane map is taken instead of merging': () => checkReports(3, { rule: pickOneMap, only: /lanes/ }),
  'one history is taken instead of merging': () => checkReports(3, { rule: pickOneMap, only: /history/ }),
};

for (const [mutant, run] of Object.entries(MUTANTS)) {
  test(`the check fails if ${mutant}`, () => assert.throws(run, /is picked from/));
}

test('the check fails if a rejoining acceptor keeps the first vote of the highest round', () => {
  const keepFirst = (sources, acceptors) => {
    const picked = pick(sources, acceptors);
    return picked.quorum ? firstVote(sources.filter((report) => report?.round === picked.round)) : picked;
  };
  checkRejoining(3, keepFirst);
  assert.throws(() => checkRejoining(5, keepFirst), /fast step 0: "u" is picked from/);
});
