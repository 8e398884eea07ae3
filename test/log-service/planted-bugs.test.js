// Each rule's check is patched out from here, and a scenario of the contract must then fail.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Ledger } from '#src/log-service/coordinated/ledger.js';
import { Fences } from '#src/log-service/fences.js';
import { Pool } from '#src/log-service/uncoordinated/pool.js';
import { PoolIncarnation } from '#src/log-service/uncoordinated/pool-incarnation.js';
import { PoolReplay } from '#src/log-service/uncoordinated/pool-replay.js';
import { PoolVoter } from '#src/log-service/uncoordinated/pool-voter.js';
import { Retention } from '#src/log-service/uncoordinated/retention.js';
import { VoteLookup } from '#src/log-service/uncoordinated/vote-lookup.js';
import { LogCluster } from './log-cluster.js';
import { randomRun } from './random-run.js';
import { scenarios } from './scenarios.js';

const always = () => true;
const nothing = () => {};

const hastyFence = {
  'a fence does not wait for single-shard votes': [
    Fences.prototype,
    'hasCommitted',
    always,
    /fence waits for the single-shard/,
  ],
  'a fence asks no quorum': [Fences.prototype, 'raise', (done) => done(), /passes no fence$/],
};

/** For each bug: where it is planted, what takes the method's place, and the scenario that catches it. */
const bugs = {
  coordinated: {
    ...hastyFence,
    'any incarnation may vote': [Ledger.prototype, 'isCurrent', always, /cannot commit on the next/],
    'a vote batch counts after a hole': [Ledger.prototype, 'isInSequence', always, /follows a lost one/],
    'a claim aborts nothing': [Ledger.prototype, 'abortTransactionsOf', nothing, /predecessor voted on/],
  },
  uncoordinated: {
    ...hastyFence,
    'instances are allocated past the window': [Pool.prototype, 'isInWindow', always, /does not touch the successor/],
    'a successor leaves the window open': [PoolIncarnation.prototype, 'windowToClose', () => 1, /touch the successor/],
    'a waiting vote cannot be forwarded': [Pool.prototype, 'hasRoomToMove', () => false, /many times the window/],
    'replay follows the instances': [
      PoolReplay.prototype,
      'insertionIndex',
      (held) => held.length,
      /as they were cast/,
    ],
    'a link counts after a hole': [PoolReplay.prototype, 'isNextLink', always, /follows a lost one/],
    'a vote is proposed before the votes that it may have seen': [
      PoolVoter.prototype,
      'whenDependenciesCount',
      (_, __, go) => go(),
      /follows a lost one/,
    ],
    'a closed instance passes for a vote': [VoteLookup.prototype, 'isFor', always, /suspected participant/],
    'a follower suspects nobody': [VoteLookup.prototype, 'suspect', nothing, /predecessor voted on/],
    'truncation ignores other shards': [Retention, 'floor', (milestones) => milestones.at(-1)[0], /recovery needs/],
  },
};

for (const [termination, planted] of Object.entries(bugs)) {
  for (const [bug, [target, method, replacement, catcher]] of Object.entries(planted)) {
    test(`${termination}: the contract fails when ${bug}`, async (t) => {
      const [[, scenario], ...others] = Object.entries(scenarios).filter(([name]) => catcher.test(name));
      assert.deepEqual(others, []);
      t.mock.method(target, method, replacement);
      const start = (options) => new LogCluster(termination, options);
      await assert.rejects(scenario(start), (error) => error.code === 'ERR_ASSERTION' || /No progress/.test(error));
    });
  }
}

test('random runs fail too when replay follows the instances', async (t) => {
  t.mock.method(PoolReplay.prototype, 'insertionIndex', (held) => held.length);
  await assert.rejects(randomRun('uncoordinated', 1), { code: 'ERR_ASSERTION' });
});
