// Scenes for the bugs of planned rounds that show only with a ledger on top. Each passes as the code stands, and must
// fail once its bug is planted.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { withBug } from '../simulation/planted-bugs.js';
import { FIVE_LOG_NODES, LOG_NODES, LogCluster, reserveAll } from './log-cluster.js';

/** A replaced incarnation reaches only a coordinator that has not heard of its successor. */
async function fenceAtALaggingCoordinator(cluster, [old]) {
  cluster.world.network.isolate(old.node, cluster.members.at(-1));
  const successor = await cluster.incarnate(old.shard, 'data3');
  await successor.commitSingleShard('newer');
  const fence = old.fence();
  await cluster.world.run(300);
  assert.equal(fence.passed, false, 'a stale fence passes');
}

/** The first shard has not heard of the commit, and suspects the second. A history is closed in the order of shards. */
async function suspectAfterTheLastVote({ world }, [first, second]) {
  const closing = world.network.hold({ type: 'phase1a' });
  const participants = reserveAll([first, second], 't');
  first.vote('t', participants);
  await world.run(6);
  const statuses = world.network.hold({ to: first.node, type: 'status' });
  second.vote('t', participants);
  assert.equal(await second.outcome('t'), 'commit');
  first.log.suspect('t');
  await world.run(6);
  closing.release();
  await world.run(200);
  statuses.discard();
  assert.equal(await first.outcome('t'), 'commit', 'a reported commit is lost');
}

/**
 * The first shard's vote depends on an aborted transaction, and is foreseen after the second's. In the closed history it
 * comes first, and the second's vote then stays pending until that shard suspects the transaction.
 */
async function voteBehindAnAbort(cluster, lives) {
  const { world } = cluster;
  const [first, second] = lives;
  const doomed = reserveAll(lives, 'doomed');
  first.vote('doomed', doomed);
  second.vote('doomed', doomed);
  await world.run(100);
  const statuses = world.network.hold({ to: first.node, type: 'status' });
  second.log.suspect('doomed');
  assert.equal(await second.outcome('doomed'), 'abort');
  const closing = world.network.hold({ type: 'phase1a' });
  const participants = reserveAll([first, second], 't');
  second.vote('t', participants);
  await world.run(6);
  first.vote('t', participants, 0, 'doomed');
  await world.run(6);
  // The answer to a fence carries the outcomes.
  const fence = second.fence();
  await world.until(() => fence.passed);
  closing.release();
  statuses.release();
  await world.run(100);
  second.log.suspect('t');
  assert.equal(await second.outcome('t'), 'abort');
  await second.commitSingleShard('later');
  await cluster.follow(second.shard, 'data3').readThrough('later');
}

const SCENES = [
  ...PLANNED_MODES.map((mode) => [mode, 'fence-without-the-frontier', fenceAtALaggingCoordinator, /a stale fence/]),
  ['generic', 'let-suspicions-commute', suspectAfterTheLastVote, /a reported commit is lost/],
  ['generic', 'report-a-foreseen-abort', voteBehindAnAbort, /the stream gets no further/],
];

for (const [rounds, bug, script, violation] of SCENES) {
  for (const members of [LOG_NODES, FIVE_LOG_NODES]) {
    test(`${rounds} with ${members.length} acceptors keeps the contract, but not if we ${bug}`, async (t) => {
      const play = async () => {
        const options = { rounds, members, shards: 3, delayMs: 1, syncMs: 0, validate: false };
        const cluster = new LogCluster('coordinated', options);
        t.after(() => cluster.world.close());
        const lives = await cluster.incarnateAll();
        await cluster.world.run(200);
        await script(cluster, lives);
      };
      await play();
      await assert.rejects(withBug(bug, play), violation);
    });
  }
}
