// What the papers claim of each mode, counted in a world where a message takes one unit of time and all else takes
// none. Steps run from a shard's vote until it hears the outcome.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { commitAll, FIVE_LOG_NODES, LOG_NODES, LogCluster, numbered, THREE_SITES } from './log-cluster.js';

/** So short that it only decides the order of messages that take the same step. */
const INSTANT_MS = 0.001;

async function serving(t, rounds, options) {
  const cluster = new LogCluster('coordinated', { rounds, syncMs: 0, delayMs: 1, validate: false, ...options });
  t.after(() => cluster.world.close());
  const lives = await cluster.incarnateAll();
  await cluster.world.run(500);
  return { cluster, lives, world: cluster.world };
}

async function stepsOf(world, commit) {
  const startMs = world.nowMs;
  await commit();
  return Math.round(world.nowMs - startMs);
}

const STEPS = {
  classic: 4,
  fast: 3,
  'r-star': 3,
  multicoordinated: 4,
  'b-star': 4,
  generic: 4,
  'collision-fast': 4,
  groups: 4,
};

for (const [rounds, steps] of Object.entries(STEPS)) {
  test(`a commit takes ${steps} steps in ${rounds} rounds`, async (t) => {
    for (const members of [LOG_NODES, FIVE_LOG_NODES]) {
      const { world, lives } = await serving(t, rounds, { members, sites: THREE_SITES });
      for (const life of lives) assert.equal(await stepsOf(world, () => life.commitSingleShard('t')), steps);
    }
  });
}

/**
 * The extra steps with three acceptors and with five. The papers count as with five. With three, the leader's own vote
 * travels with its proposal and completes a majority wherever it arrives, which saves a step.
 */
const COLLISION_STEPS = { fast: [1, 2], 'r-star': [1, 1], multicoordinated: [1, 2], 'b-star': [2, 2], generic: [0, 0] };

for (const [rounds, extras] of Object.entries(COLLISION_STEPS)) {
  test(`votes that reach the acceptors in different orders cost up to ${extras[1]} more steps in ${rounds} rounds`, async (t) => {
    for (const [at, members] of [LOG_NODES, FIVE_LOG_NODES].entries()) {
      const { world, lives } = await serving(t, rounds, { shards: 3, members });
      const numberOf = (node) => Number(node.at(-1));
      world.network.delayMs = ({ from, to }) =>
        from.startsWith('data') ? 1 + INSTANT_MS * ((numberOf(to) - numberOf(from) + 3) % 3) : 1;
      const collisions = () => world.counts.rounds_collisions ?? 0;
      const before = collisions();
      assert.equal(await stepsOf(world, () => commitAll(lives, 't')), STEPS[rounds] + extras[at]);
      assert.equal(collisions() > before, extras[at] > 0);
    }
  });
}

const SPARES = numbered('spare', 6);
const THREE_TO_A_SITE = {
  coordinators: [...LOG_NODES, ...SPARES],
  sites: { ...THREE_SITES, ...Object.fromEntries(SPARES.map((name, at) => [name, 'abc'[at % 3]])) },
};

for (const [rounds, steps, layout] of [
  ['classic', 4, { sites: THREE_SITES }],
  ['collision-fast', 2, { sites: THREE_SITES }],
  ['groups', 2, THREE_TO_A_SITE],
]) {
  test(`away from the leader, ${steps} steps of a commit cross between sites in ${rounds} rounds`, async (t) => {
    const { sites } = layout;
    const delayMs = ({ from, to }) => (sites[from] === sites[to] ? INSTANT_MS : 1);
    const { cluster, world, lives } = await serving(t, rounds, { shards: 3, delayMs, ...layout });
    const away = lives.filter(({ node }) => sites[node] !== sites[cluster.leader]);
    assert.equal(away.length, 2);
    for (const life of away) assert.equal(await stepsOf(world, () => life.commitSingleShard('t')), steps);
  });
}

/** The longest that any shard waits for a commit, from the freezing of a coordinator until well after its replacement. */
async function longestGapMs(t, rounds, frozen) {
  const { world, lives } = await serving(t, rounds, { delayMs: [0.2, 1], syncMs: [0.2, 1] });
  const endMs = world.nowMs + 2000;
  let [longestMs, working] = [0, lives.length];
  const work = (life) => {
    const startMs = world.nowMs;
    life.log.voteSingleShard(Buffer.from('update'), () => {
      longestMs = Math.max(longestMs, world.nowMs - startMs);
      if (world.nowMs < endMs) world.after(world.random.between(0, 20), () => work(life));
      else working--;
    });
  };
  for (const life of lives) work(life);
  world.after(100, () => world.pause(frozen));
  await world.until(() => working === 0);
  return Math.round(longestMs);
}

for (const [rounds, staysShort] of Object.entries({ classic: false, multicoordinated: true, generic: true })) {
  test(`a frozen coordinator holds commits up for ${staysShort ? 'under' : 'over'} 100 ms in ${rounds} rounds`, async (t) => {
    const gapsMs = [];
    for (const frozen of LOG_NODES) gapsMs.push(await longestGapMs(t, rounds, frozen));
    t.diagnostic(`simulated gaps of ${gapsMs.join(', ')} ms`);
    assert.equal(Math.max(...gapsMs) < 100, staysShort, `the gaps are ${gapsMs} ms`);
  });
}
