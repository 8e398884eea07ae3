// What the two Byzantine modes accept as proof, and what they pick from it.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Keyring } from '#src/consensus/byzantine/keyring.js';
import { SKIP } from '#src/consensus/byzantine/messages.js';
import { PlainRules } from '#src/consensus/byzantine/plain-rules.js';
import { UsigRules } from '#src/consensus/byzantine/usig-rules.js';
import { acceptorsOf, keysOf } from './byzantine-cluster.js';

const INSTANCE = 5;

/** The rules of each acceptor. */
function acceptors(Rules, count) {
  const members = acceptorsOf(count);
  return members.map((name) => new Rules(name, members, new Keyring({ count() {} }, keysOf(name))));
}

const say = (rules, kind, round, lanes = []) => rules.sign({ kind, instance: INSTANCE, round, lanes });

test('a signature holds for one statement only', () => {
  for (const [signer, other] of [acceptors(PlainRules, 6), acceptors(UsigRules, 3)]) {
    const vote = say(signer, 'vote', 1, ['v']);
    assert.ok(other.verify(vote, vote));
    for (const change of [{ kind: 'promise' }, { instance: 6 }, { round: 2 }, { lanes: ['w'] }]) {
      assert.ok(!other.verify(vote, { ...vote, ...change }), `not expected: ${JSON.stringify(change)}`);
      assert.ok(!other.verify({ ...vote, ...change }, { ...vote, ...change }), `altered: ${JSON.stringify(change)}`);
    }
    for (const change of [
      { signer: other.self },
      { signer: 'data1' },
      { sequence: 1 },
      { signature: Buffer.alloc(3) },
    ]) {
      assert.ok(!other.verify({ ...vote, ...change }, vote), `altered: ${JSON.stringify(change)}`);
    }
  }
});

test('byzantine: a decided lane is picked, whatever the liar and the acceptor that missed it report', () => {
  const [rules] = acceptors(PlainRules, 6);
  const stories = ['v', 'w', SKIP, null];
  for (const [lie, missed] of stories.flatMap((lie) => stories.map((missed) => [lie, missed]))) {
    const reports = [lie, missed, 'v', 'v', 'v', 'v'].map((lane) => ({ promise: { lanes: [lane] } }));
    for (const silent of reports) assert.equal(rules.pick(reports.filter((each) => each !== silent))[0], 'v');
  }
});

test('byzantine: a report holds nothing but its promise', () => {
  const [rules] = acceptors(PlainRules, 6);
  const report = rules.report(say(rules, 'promise', 1));
  assert.ok(rules.isSound(report));
  for (const part of ['history', 'endorsements'])
    assert.ok(!rules.isSound({ ...report, [part]: [report.promise] }), part);
});

test('byzantine-usig: a report must show every vote, and the endorsements of the last', () => {
  const [a, b, judge] = acceptors(UsigRules, 3);
  const endorse = (round, lanes) => [a, b].map((rules) => say(rules, 'endorsement', round, lanes));
  const history = [say(a, 'vote', 0, ['v']), say(a, 'vote', 1, ['w']), say(a, 'vote', 2, ['x'])];
  const report = { promise: say(a, 'promise', 3), history, endorsements: endorse(2, ['x']) };
  assert.ok(judge.isSound(report));
  const [first, second] = report.endorsements;
  const harmless = [0, 0, 0].map((round) => say(b, 'vote', round));
  const lies = {
    'the last vote is missing': { history: history.slice(0, 2), endorsements: endorse(1, ['w']) },
    'one vote stands for another': { history: history.map(() => history[0]), endorsements: [] },
    "the history is another acceptor's": { history: harmless, endorsements: [] },
    'a vote is altered': { history: history.map((vote) => ({ ...vote, round: 0 })), endorsements: [] },
    'the endorsements are missing': { endorsements: [] },
    'the endorsements are of an earlier round': { endorsements: endorse(1, ['w']) },
    'one acceptor endorses twice': { endorsements: [first, first] },
    'the endorsements differ': { endorsements: [say(a, 'endorsement', 2, ['y']), second] },
  };
  for (const [lie, change] of Object.entries(lies)) assert.ok(!judge.isSound({ ...report, ...change }), lie);
});

test('byzantine-usig: the latest endorsed map is picked, or else every fill that has a vote', () => {
  const [rules] = acceptors(UsigRules, 3);
  const voted = (...lanes) => ({ history: [{ kind: 'vote', lanes }], endorsements: [] });
  const endorsed = (round, ...lanes) => ({ history: [], endorsements: [{ round, lanes }] });
  assert.deepEqual(rules.pick([voted('v', null, SKIP), voted(SKIP, 'w', null)]), ['v', 'w', null]);
  assert.equal(rules.pick([voted('v'), voted('w')]), undefined);
  const reports = [voted('v', 'w', 'x'), endorsed(2, SKIP, 'w', SKIP), endorsed(1, 'v', SKIP, SKIP)];
  for (const order of [reports, reports.toReversed()]) assert.deepEqual(rules.pick(order), [SKIP, 'w', SKIP]);
});

test('a trusted counter certifies nothing that contradicts what it has certified, and no more than a round needs', () => {
  const [{ counter }] = acceptors(UsigRules, 3);
  const requests = [
    ['proposal', 5, 0, 0],
    ['proposal', 5, 0, 'refused'],
    ['proposal', 4, 0, 'refused'],
    ['start', 5, 2, 0],
    ['start', 5, 2, 'refused'],
    ['start', 5, 1, 'refused'],
    ['vote', 5, 0, 0],
    ['vote', 5, 0, 1],
    ['vote', 5, 0, 2],
    ['vote', 5, 0, 'refused'],
    ['promise', 5, 1, 3],
    ['vote', 5, 1, 4],
    ['vote', 5, 1, 'refused'],
    ['vote', 5, 0, 'refused'],
    ['reach', 5, 0, 'refused'],
    ['reach', 6, 0, 0],
    ['vote', 6, 0, 0],
  ];
  for (const [kind, instance, round, sequence] of requests) {
    const statement = counter.certify({ kind, instance, round, lanes: [] });
    assert.equal(statement?.sequence ?? 'refused', sequence, `${kind} in instance ${instance}, round ${round}`);
  }
});
