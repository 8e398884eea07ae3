// One seeded run of the Byzantine engine: as many liars as it tolerates, beside crashes, partitions and a bad network.
// Then the network heals and the crashed nodes return. The liars go on lying, and every record must still be decided.

import assert from 'node:assert/strict';
import { SimulatedRandom } from '../support/simulated-random.js';
import { acceptorsOf, ByzantineCluster, SOURCES } from './byzantine-cluster.js';
import { Mischief } from './byzantine-mischief.js';

/** `[acceptors, liars]`. Most runs take the first. */
const SIZES = {
  byzantine: [...Array(9).fill([6, 1]), [11, 2]],
  'byzantine-usig': [...Array(3).fill([3, 1]), [5, 2]],
};
const STEPS = 80;
const LONGEST_FAULT_MS = 5000;

/** Returns counts of what happened. */
export async function randomRun(mode, seed) {
  const random = new SimulatedRandom(seed, 'byzantine');
  const [size, faults] = random.pick(SIZES[mode]);
  const liars = random.sample(acceptorsOf(size), faults);
  const cluster = await ByzantineCluster.start(mode, { seed, size, liars, segmentBytes: 20_000 });
  const { world, honest } = cluster;
  const { network } = world;
  for (const name of liars) new Mischief(cluster.node(name), random, (lie) => world.count(`lie: ${lie}`));
  const rate = () => random.pick([0, 0, 0.05, 0.2]);
  Object.assign(network, { loss: rate(), duplication: rate(), reordering: rate(), lateMs: random.pick([20, 600]) });
  const up = () => honest.filter((name) => world.process(name).alive);
  const forAWhile = (end) => world.after(random.pick([20, 300, 1500, LONGEST_FAULT_MS]) * random.next(), end);
  const revive = (name) => world.process(name).alive || world.restart(name);

  const actions = {
    submit() {
      for (const source of random.sample(SOURCES, random.integer(1, 3)))
        cluster.submit(source, `r${cluster.submitted.size}`);
    },
    frontier: () => random.sample(up(), 2).map((name) => cluster.frontier(name)),
    truncate: () => cluster.truncate(random.integer(0, cluster.values.length), up()),
    crash(names = random.sample(up(), 1)) {
      for (const name of names) {
        world.crash(name, { silent: random.chance(0.5) });
        forAWhile(() => revive(name));
      }
    },
    powerCut: () => actions.crash(up()),
    cut: () => forAWhile(network.cut(...random.sample(honest, 2))),
    /** The node hears all, and is heard by the liars alone. So it may decide, and the others not know. */
    silence() {
      const name = random.pick(honest);
      const mends = honest.filter((other) => other !== name).map((other) => network.cut(name, other));
      forAWhile(() => mends.map((mend) => mend()));
    },
    /** One node learns each decision, in the given round. The others have to find it again in a later one. */
    holdVotes(spared = random.pick(honest), round = random.pick([0, 0, 1, 2])) {
      const isHeld = ({ to, message: { type, vote } }) =>
        type === 'decisions' || (type === 'vote' && vote.round < (to === spared ? round : round + 1));
      world.after(LONGEST_FAULT_MS * random.between(0.5, 1), network.hold(isHeld).discard);
      actions.submit();
    },
  };
  // Each run leaves some kinds of fault out, since many at once mostly stop everything.
  const faultWeights = Object.entries({ truncate: 1, crash: 1, powerCut: 0.2, cut: 1, silence: 1, holdVotes: 3 });
  const weights = { submit: 12, frontier: 5, ...Object.fromEntries(faultWeights.filter(() => random.chance(0.6))) };

  try {
    for (let step = 0; step < STEPS; step++) {
      actions[random.weighted(weights)]();
      await world.run(random.pick([1, 30, 300, 1500]) * random.next());
    }
    await world.run(LONGEST_FAULT_MS);
    Object.assign(network, { loss: 0, duplication: 0, reordering: 0 });
    cluster.submit(SOURCES[0], 'last');
    await world.until(() => cluster.decided.size === cluster.submitted.size);
    const frontiers = honest.map((name) => cluster.frontier(name));
    await world.until(() => frontiers.every(({ passed }) => passed));
    for (const name of honest) {
      const first = await cluster.read(name, 0);
      const from = first.floor ?? 0;
      const { values = [] } = await cluster.read(name, from);
      assert.deepEqual(
        values.map(String),
        cluster.values.slice(from, from + values.length),
        `${name} reads as it followed`,
      );
    }
  } catch (error) {
    throw new Error(`${mode}, seed ${seed}: ${error.message}`, { cause: error });
  } finally {
    world.close();
  }
  return { ...world.counts, instances: cluster.values.length, records: cluster.decided.size, trace: world.traceHash };
}
