// Each scene scripts an order of messages. It passes as the code stands, and must end in two different decisions once
// its bug is planted.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withBug } from '../simulation/planted-bugs.js';
import { LogCluster } from '../support/log-cluster.js';
import { RoundsCluster } from './rounds-cluster.js';

/** The messages that a scene controls. Heartbeats and plans always get through. */
const KINDS = {
  'rounds submit': 'submit',
  'rounds relay': 'relay',
  'learner cast': 'vote',
  'acceptor phase1a': 'recovery',
  'acceptor phase2a': 'recovery',
  'acceptor report': 'report',
  'acceptor chosen': 'news',
  'rounds decided': 'news',
};

const always = () => true;
const within =
  (...sides) =>
  ({ from, to }) =>
    sides.some((side) => side.includes(from) && side.includes(to));

/**
 * The acceptors are divided into the `front`, a bare majority, and the `back`. The `pivot` is the last of the front, so
 * that it makes a majority with the back too. The `first` acceptor learns a decision, and the `last` then recovers it.
 */
class Scene {
  #allowed = {};

  constructor(cluster) {
    const { acceptors, world, witness, network } = cluster;
    const front = acceptors.slice(0, Math.floor(acceptors.length / 2) + 1);
    const back = acceptors.slice(front.length);
    Object.assign(this, { cluster, world, witness, front, back, pivot: front.at(-1) });
    Object.assign(this, { first: acceptors[0], last: acceptors.at(-1) });
    network.hold((envelope) => {
      const kind = KINDS[`${envelope.service} ${(envelope.message.body ?? envelope.message).type}`];
      return kind !== undefined && !this.#allowed[kind]?.(envelope);
    });
  }

  /** From now on, each kind of message gets through only if its predicate says so. */
  allow(allowed) {
    this.#allowed = allowed;
  }

  /** Submits a record from data1 to the first list of relays, and at the same time from data2 to the second. */
  async submit([ones, twos], allowed) {
    const submit = ({ from, to }) => (from === 'data1' ? ones : twos).includes(to);
    this.allow({ submit, vote: ({ from, to }) => to === this.first || to === from, ...allowed });
    for (const name of this.cluster.submitters) this.cluster.submit(name);
    await this.world.run(8);
  }

  /** The last acceptor hears its own report first, and nothing from the front but the pivot's. */
  async recover() {
    const { cluster, last, pivot, back } = this;
    this.allow({ recovery: ({ from, to }) => from === last && (to === pivot || back.includes(to)) });
    await this.world.until(() => cluster.node(last).next > 0);
    this.allow(Object.fromEntries(Object.values(KINDS).map((kind) => [kind, always])));
    await cluster.delivered();
  }
}

/** Two records reach the two sides, whose relays do not hear each other. */
async function splitInTwo(scene) {
  const { front, back } = scene;
  await scene.submit([front, back], { relay: within(front, back) });
  await scene.recover();
}

/** A fast quorum decides, and one of it then rejoins, copying from the dissenter first. */
async function rejoinFromTheDissenter(scene) {
  const { cluster, world, first, last } = scene;
  const quorum = cluster.acceptors.filter((name) => name !== last);
  const rejoining = quorum.at(-1);
  await scene.submit([quorum, [last]]);
  assert.equal(cluster.node(first).next, 1);
  cluster.network.delayMs = ({ from, to }) => (to === rejoining && from !== last ? 5 : 1);
  world.crash(rejoining);
  world.disk(rejoining).wipe();
  world.restart(rejoining);
  await world.until(() => cluster.node(rejoining).logNode.waitingFor === undefined);
  await scene.recover();
}

/** The pivot relays one record with the front, restarts, and is offered another with the back. */
async function restartTheRelay(scene) {
  const { cluster, world, front, back, pivot } = scene;
  await scene.submit([front, []], { relay: within(front) });
  assert.equal(cluster.node(scene.first).next, 1);
  world.restart(pivot, { silent: true });
  await world.until(() => cluster.node(pivot).isReady);
  await scene.submit([[], [pivot, ...back]], { relay: within([pivot, ...back]) });
  await scene.recover();
}

/** Each of two lanes gets a majority, but only the pivot is in both. */
async function fillTwoLanes(scene) {
  const { front, back, pivot } = scene;
  const relay = ({ from, to }) => (front.includes(from) ? front : [pivot, ...back]).includes(to);
  await scene.submit([front, back], { relay });
  assert.equal(scene.cluster.node(scene.first).next, 1);
  await scene.recover();
}

/** The first coordinator hears nothing of its own site's record, and skips when it sees the other site's. */
async function missTheSitesRecord(scene) {
  const { cluster, first } = scene;
  const isOfOwnLane = ({ message }) => (message.cells ?? message.body.votes).some(({ lane }) => lane === 0);
  const hears = (envelope) => envelope.to !== first || envelope.from === first || !isOfOwnLane(envelope);
  const vote = (envelope) => envelope.to === first && hears(envelope);
  await scene.submit([cluster.acceptors.slice(1), ['spare1']], { relay: hears, vote });
  await scene.recover();
}

const backIsASite = (size) => ({ sites: { data2: 'b', ...(size === 3 ? { log3: 'b' } : { log4: 'b', log5: 'b' }) } });
const spareIsASite = () => ({ extras: 1, sites: { data2: 'b', spare1: 'b' } });

const SCENES = [
  { mode: 'fast', bug: 'decide-fast-by-a-majority', script: splitInTwo },
  // With three acceptors a fast quorum is all of them, so that there is no dissenter.
  { mode: 'r-star', bug: 'keep-the-first-copied-vote', script: rejoinFromTheDissenter, sizes: [5] },
  { mode: 'multicoordinated', bug: 'vote-on-one-relay', script: splitInTwo },
  { mode: 'b-star', bug: 'keep-a-token-over-a-restart', script: restartTheRelay },
  { mode: 'collision-fast', bug: 'recover-one-lane-map', script: fillTwoLanes, options: backIsASite },
  { mode: 'groups', bug: 'skip-for-a-whole-site', script: missTheSitesRecord, options: spareIsASite },
];

for (const { mode, bug, script, sizes = [3, 5], options } of SCENES) {
  for (const size of sizes) {
    test(`${mode} with ${size} acceptors agrees, but not if we ${bug}`, async (t) => {
      const play = async () => {
        const cluster = await RoundsCluster.founded(mode, { size, delayMs: 1, syncMs: 0, ...options?.(size) });
        t.after(() => cluster.world.close());
        await script(new Scene(cluster));
      };
      await play();
      await assert.rejects(withBug(bug, play), /disagrees on instance 0/);
    });
  }
}

for (const size of [3, 5]) {
  test(`classic with ${size} acceptors agrees, but not if we pick-the-lowest-round`, async (t) => {
    const play = async () => {
      const cluster = await LogCluster.founded(t, { size, delayMs: 1, syncMs: 0 });
      const { members, network, world } = cluster;
      const pivot = Math.floor(size / 2);
      let reached = members;
      network.hold(
        ({ service, to, message }) => service === 'acceptor' && (!reached.includes(to) || message.type === 'news'),
      );
      const first = await cluster.leader();
      reached = members.slice(-1);
      first.propose('lost');
      await world.run(5);
      first.leadership.resign();
      reached = members.slice(0, pivot + 1);
      const second = await cluster.leader();
      await cluster.decide(second, 'decided');
      world.crash('client2');
      reached = members.slice(pivot);
      assert.deepEqual(await cluster.history(), ['decided'], 'a later leader disagrees on instance 0');
    };
    await play();
    await assert.rejects(withBug('pick-the-lowest-round', play), /disagrees on instance 0/);
  });

  // This is a second line of defence. A vote that anybody took for a promise was seen beside the vote of one of the
  // rejoining acceptor's sources, and so that acceptor has stored a vote in the same step, and casts no other.
  test(`a rejoined acceptor among ${size} casts no vote in a plan of its lost generation`, async (t) => {
    const play = async () => {
      const cluster = await RoundsCluster.founded('multicoordinated', { size, delayMs: 1, syncMs: 0 });
      t.after(() => cluster.world.close());
      const scene = new Scene(cluster);
      const { world, last } = scene;
      world.crash(last);
      world.disk(last).wipe();
      world.restart(last);
      await world.until(() => cluster.node(last).isReady);
      const voters = new Set();
      await scene.submit([cluster.acceptors, []], { relay: always, vote: ({ from }) => voters.add(from) });
      assert.deepEqual([...voters].sort(), cluster.acceptors.slice(0, -1), 'only the planned generations vote');
    };
    await play();
    await assert.rejects(withBug('vote-in-a-lost-generation-plan', play), /only the planned generations vote/);
  });
}
