// What only a log service with several groups has to do. Shard N is in group N, and a transaction's home is the group
// of its last participant.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { HELD_BACK } from '#src/log-service/coordinated/coordinated-incarnation.js';
import { decode } from '#src/runtime/codec.js';
import { withBug } from '../simulation/planted-bugs.js';
import { commitAll, Life, LogCluster, numbered, reserveAll, updatesOf } from './log-cluster.js';
import { randomRun } from './random-run.js';

async function start(options) {
  const cluster = new LogCluster('coordinated', { groups: 3, shards: 3, ...options });
  const nodesOf = (group) => cluster.groups[group].acceptors;
  const hold = (side, group) =>
    cluster.world.network.hold((each) => each.service === 'ledger-channel' && nodesOf(group).includes(each[side]));
  return { cluster, world: cluster.world, lives: await cluster.incarnateAll(), nodesOf, hold };
}

function voteAfter(dependency, life, name, participants) {
  life.log.vote(
    name,
    participants,
    updatesOf(name),
    (outcome) => Object.assign(life.outcomes, { [name]: outcome }),
    dependency,
  );
}

async function claimMeetsForwardedVote() {
  const { cluster, world, lives, hold } = await start();
  const [away, home] = lives;
  const outcomes = hold('to', 0);
  const participants = reserveAll([away, home], 't');
  for (const life of [away, home]) life.vote('t', participants);
  assert.equal(await home.outcome('t'), 'commit');
  world.crash('data1');
  const successor = await cluster.incarnate(0, 'data3');
  const follower = cluster.follow(0, 'data3');
  await world.run(300);
  await follower.readUntil((page) => page.caughtUp);
  assert.ok(follower.page.completeBelow < successor.number, 'the successor waits for the home');
  outcomes.release();
  await follower.readUntil((page) => page.completeBelow >= successor.number);
  assert.deepEqual(follower.names, ['t']);
}

async function dependencyIsUndecided(outcome = 'abort') {
  const { cluster, world, lives } = await start();
  const [shard, home, slow] = lives;
  const [first, second] = [reserveAll([slow, shard], 'first'), reserveAll([shard, home], 'second')];
  shard.vote('first', first);
  voteAfter('first', shard, 'second', second);
  home.vote('second', second);
  await world.run(500);
  assert.deepEqual(home.outcomes, {});
  if (outcome === 'commit') slow.vote('first', first);
  else shard.log.suspect('first');
  assert.deepEqual([await shard.outcome('second'), await home.outcome('second')], [outcome, outcome]);
  assert.deepEqual(await cluster.recover(1, 'data3'), outcome === 'commit' ? ['second'] : []);
}

test('a claim leaves a forwarded vote to its home, and the successor waits for the outcome', claimMeetsForwardedVote);

for (const outcome of ['commit', 'abort']) {
  test(`a transaction waits at its home for a dependency in another group to ${outcome}`, () =>
    dependencyIsUndecided(outcome));
}

test('those scenarios catch the planted bugs', async () => {
  await assert.rejects(withBug('claim-aborts-forwarded-vote', claimMeetsForwardedVote), /the successor waits/);
  await assert.rejects(withBug('vote-forwarded-before-its-dependency', dependencyIsUndecided), /second: 'commit'/);
});

test('a group without its majority stops only what needs it', async () => {
  const { world, lives, nodesOf } = await start();
  const [first, lost, third] = lives;
  for (const node of nodesOf(1)) world.crash(node);
  assert.deepEqual(await commitAll([first, third], 'elsewhere'), ['commit', 'commit']);
  const [here, there] = [reserveAll([lost, first], 'here'), reserveAll([first, lost], 'there')];
  for (const life of [first, lost]) life.vote('there', there);
  first.vote('here', here);
  first.log.suspect('here');
  assert.equal(await first.outcome('here'), 'abort');
  await first.commitSingleShard('alone');
  assert.equal(first.outcomes.there, undefined);
  for (const node of nodesOf(1)) world.restart(node);
  assert.equal(await first.outcome('there'), await lost.outcome('there'));
});

test('a shard is congested while too much follows a vote whose home is silent', async (t) => {
  const { limitBytes } = HELD_BACK;
  t.after(() => Object.assign(HELD_BACK, { limitBytes }));
  HELD_BACK.limitBytes = 20_000;
  const { lives, hold } = await start();
  const [away, home] = lives;
  const votes = hold('from', 0);
  const participants = reserveAll([away, home], 't');
  for (const life of [away, home]) life.vote('t', participants);
  await away.commitSingleShard('small', 10_000);
  assert.equal(away.log.congested, false);
  await away.commitSingleShard('more', 10_000);
  assert.equal(away.log.congested, true);
  votes.release();
  assert.equal(await away.outcome('t'), 'commit');
  assert.equal(away.log.congested, false);
});

test('a full channel aborts new votes, and delivers the others once the home is back', async () => {
  const { world, lives, hold } = await start({ maxValueBytes: 1 << 20, validate: false });
  const [away, home] = lives;
  await world.run(500);
  const votes = hold('from', 0);
  const names = numbered('t', 8200);
  for (const name of names) for (const life of [away, home]) life.vote(name, reserveAll([away, home], name));
  await away.outcome(names.at(-1));
  assert.deepEqual(away.outcomes, Object.fromEntries(names.slice(8192).map((name) => [name, 'abort'])));
  votes.discard();
  assert.equal(await away.outcome(names[8191]), 'commit');
});

for (const group of [0, 1]) {
  test(`group ${group} serves nothing once all its disks are lost, and says why`, async () => {
    const { cluster, world, lives, nodesOf } = await start();
    await commitAll(lives, 't');
    for (const node of [...nodesOf(group), 'data1']) world.crash(node);
    for (const node of nodesOf(group)) world.disk(node).wipe();
    for (const node of [...nodesOf(group), 'data1']) world.restart(node);
    const life = new Life(cluster, group, 'data1');
    await world.run(4000);
    assert.equal(life.number, undefined);
    assert.match(life.log.trouble, /its log is new, but group \d remembers an earlier one/);
    await lives[2].commitSingleShard('next');
  });
}

test('only several groups write a version that earlier releases refuse', async () => {
  for (const [groups, version] of [
    [1, 2],
    [3, 3],
  ]) {
    const { cluster, lives } = await start({ groups });
    await commitAll(lives, 't');
    const { position } = await cluster.follow(0, 'data3').readThrough('t');
    assert.equal(decode(position)[0], version);
  }
});

test('three groups keep the contract under random faults', async () => {
  const seen = new Set();
  for (let seed = 1; seed <= 4; seed++) for (const name in await randomRun('log-groups', seed)) seen.add(name);
  for (const name of ['multi-shard commit', 'multi-shard abort', 'dependencies']) assert.ok(seen.has(name), name);
});
