// One seeded run of a log in planned rounds, with nothing above it. Submitters collide and leaders duel, while nodes
// crash, tear their writes, and lose or damage their disks. Faults often strike a coordinator at the moment when it
// alone knows of a decision. The run throws if the witness objects, or if progress does not resume at the end.

import { sitesOf } from '../simulation/mix.js';
import { SimulatedRandom } from '../support/simulated-random.js';
import { namesOf, RoundsCluster } from './rounds-cluster.js';

const FAULTY_MS = 1500;
const SUBMITTERS = 4;
/** Truncation leaves this many instances, so that most decisions can be compared again after a restart. */
const KEPT_INSTANCES = 12;

function optionsOf(mode, seed, size) {
  const random = new SimulatedRandom(seed, 'shape');
  const extras = random.pick(mode === 'groups' ? [0, 1, 1, 3] : [0, 0, 0, 1]);
  const coordinators = [...namesOf('log', size), ...namesOf('spare', extras)];
  return {
    seed,
    size,
    extras,
    submitters: SUBMITTERS,
    sites: sitesOf(random, coordinators, namesOf('data', SUBMITTERS)),
    segmentBytes: 4096,
    delayMs: random.pick([1, [0.1, 1], [0.5, 6]]),
    syncMs: random.pick([0.1, [0.1, 2], [1, 10]]),
    loss: random.pick([0, 0.02, 0.1]),
    duplication: random.pick([0, 0.05]),
    reordering: random.pick([0, 0.05, 0.2]),
    lateMs: random.pick([3, 30, 300]),
    validate: random.chance(0.1),
  };
}

class RandomRun {
  #cluster;
  #world;
  #random;
  #isFaulty = true;
  /** The acceptors that have lost a disk and not yet voted again. They are never more than a minority. */
  #lost = new Set();

  constructor(cluster) {
    this.#cluster = cluster;
    this.#world = cluster.world;
    this.#random = cluster.world.random;
  }

  async play() {
    const [cluster, world] = [this.#cluster, this.#world];
    await world.until(() => cluster.followers.every(({ isReady }) => isReady));
    this.#repeat(25, () => this.#burst());
    this.#repeat(30, () => this.#ask());
    this.#repeat(this.#random.pick([60, 150, 400]), () => this.#disturb());
    await world.run(FAULTY_MS);
    this.#isFaulty = false;
    cluster.onDelivered = undefined;
    Object.assign(world.network, { loss: 0, duplication: 0, reordering: 0 });
    await world.run(400);
    for (const [key, submitter] of cluster.submitters.entries()) await cluster.decide(submitter, key || undefined);
    await world.until(() => cluster.followers.every(({ isReady }) => isReady));
    await cluster.delivered();
    await cluster.call((done) => this.#random.pick(cluster.followers).frontier(done));
    await cluster.checkAfterColdStart();
  }

  #repeat(meanMs, step) {
    this.#world.after(this.#random.between(0, 2 * meanMs), () => {
      if (!this.#isFaulty) return;
      step();
      this.#repeat(meanMs, step);
    });
  }

  /** Runs a step within a process, so that it waits or is lost while that is paused or dead. */
  #within(name, delayMs, step) {
    const life = this.#world.process(name);
    if (life.alive) life.runtime.clock.after(delayMs, () => step(life.value));
  }

  #burst() {
    const [cluster, random] = [this.#cluster, this.#random];
    for (const name of random.sample(cluster.submitters, random.pick([1, 1, 2, 2, SUBMITTERS]))) {
      const key = random.chance(0.1) ? undefined : random.integer(0, 2);
      this.#within(name, random.between(0, 1), () => cluster.submit(name, key, random.pick([0, 0, 300])));
    }
  }

  #ask() {
    const { coordinators, witness } = this.#cluster;
    const random = this.#random;
    const counted = (name) => () => this.#world.count(name);
    const questions = {
      frontier: (node) => node.frontier(counted('frontiers')),
      read: (node) => node.read(Math.max(0, witness.top - random.integer(0, 20)), counted('reads')),
      truncate: (node) => node.next > KEPT_INSTANCES && node.truncate(node.next - KEPT_INSTANCES, counted('floors')),
      publish: (node) => node.member.publish(),
    };
    const question = random.weighted({ frontier: 4, read: 2, truncate: 1.5, publish: 1 });
    this.#within(random.pick(coordinators), 0, questions[question]);
  }

  #disturb() {
    const [cluster, random] = [this.#cluster, this.#random];
    const fault = random.weighted({ crash: 3, blackout: 1, pause: 1, isolate: 2, late: 5, duel: 2, loseDisk: 3 });
    const strike = (name) => {
      cluster.onDelivered = undefined;
      this.#world.note(`fault: ${fault} at ${name}`);
      this.#world.after(random.between(0, random.pick([5, 50, 380])), this[fault](name));
    };
    if (random.chance(0.4)) strike(random.pick(cluster.coordinators));
    else cluster.onDelivered = strike;
  }

  // The faults. Each returns its repair.

  crash(name) {
    this.#world.crash(name, { silent: this.#random.chance(0.5) });
    return () => this.#world.process(name).alive || this.#world.restart(name);
  }

  blackout() {
    const repairs = this.#cluster.coordinators.map((name) => this.crash(name));
    return () => repairs.map((repair) => repair());
  }

  pause(name) {
    this.#world.pause(name);
    return () => this.#world.resume(name);
  }

  isolate(name) {
    const { network } = this.#world;
    const side = [name, this.#random.pick(this.#world.names)];
    return network.hold(({ from, to }) => side.includes(from) !== side.includes(to)).discard;
  }

  /** A third of the links hold their messages back. */
  late() {
    const { names, network } = this.#world;
    const links = names.flatMap((from) => names.filter((to) => to !== from).map((to) => `${from} ${to}`));
    const slow = new Set(this.#random.sample(links, Math.round(links.length / 3)));
    return network.hold(({ from, to }) => slow.has(`${from} ${to}`)).release;
  }

  duel(name) {
    const node = this.#cluster.node(name);
    node.usurps = true;
    return () => Object.assign(node, { usurps: false });
  }

  loseDisk(name) {
    const [cluster, world, lost] = [this.#cluster, this.#world, this.#lost];
    const { acceptors } = cluster;
    for (const other of lost) {
      if (world.process(other).alive && cluster.node(other).logNode.waitingFor === undefined) lost.delete(other);
    }
    const repair = this.crash(name);
    if (!acceptors.includes(name) || (!lost.has(name) && 2 * (lost.size + 1) >= acceptors.length)) return repair;
    lost.add(name);
    const disk = world.disk(name);
    const file = disk.list().find((each) => each.startsWith('journal-') && disk.bytes(each).length > 500);
    if (file && this.#random.chance(0.4)) disk.damage(file, this.#random.integer(0, 100));
    else disk.wipe();
    return repair;
  }
}

/** Gives what the meters counted. One seed in three has five acceptors, unless `size` says how many. */
export async function randomRun(mode, seed, size = seed % 3 === 0 ? 5 : 3) {
  const cluster = new RoundsCluster(mode, optionsOf(mode, seed, size));
  try {
    await new RandomRun(cluster).play();
    return { ...cluster.world.counts, decisions: cluster.witness.decisions.size };
  } catch (error) {
    error.message += `\nReplay with: npm run simulate:rounds -- --rounds ${mode} --from ${seed} --seeds 1 --acceptors ${size}`;
    throw error;
  } finally {
    cluster.world.close();
  }
}
