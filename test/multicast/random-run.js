// One seeded run of a multicast protocol: clients send to random shards while nodes crash, stall and are cut off, messages
// are lost, repeated and reordered, clients die and shards are replaced. Then all heals, and the order is checked.

import { MulticastCluster } from './multicast-cluster.js';

const LOAD_MS = 2500;

/** Gives the checker's findings, and how many deliveries there were. */
export async function randomRun(protocol, seed, { groups = [3, 3, 4, 2, 1][seed % 5] } = {}) {
  const shards = 2 * groups;
  const maxValueBytes = seed % 3 === 0 ? 1024 : undefined;
  const cluster = new MulticastCluster({
    protocol,
    seed,
    groups,
    shards,
    maxValueBytes,
    windowMs: 5,
    delayMs: [0.5, 6],
  });
  const { world, network } = cluster;
  const { random } = world;
  try {
    await cluster.serving();
    const allShards = cluster.incarnations.map((_, shard) => shard);
    const newClient = () => cluster.client({ skewMs: random.between(-20, 20) });
    const clients = [newClient(), newClient(), newClient()];
    const endMs = world.nowMs + LOAD_MS;
    const repeat = (longestMs, act) => {
      if (world.nowMs >= endMs) return;
      act();
      world.after(random.between(0, longestMs), () => repeat(longestMs, act));
    };
    const mendLater = (mend) => world.after(random.between(0, 2000), mend);
    const victim = () => {
      const group = random.integer(0, groups - 1);
      return (random.chance(0.7) && cluster.leaderOf(group)) || random.pick(cluster.groups[group]);
    };
    const crash = (names) => {
      const living = names.filter((name) => world.process(name).alive);
      for (const name of living) world.crash(name);
      mendLater(() => living.map((name) => world.restart(name)));
    };
    const faults = [
      () => crash([victim()]),
      () => crash([victim()]),
      () => crash(random.pick(cluster.groups)),
      () => {
        const name = victim();
        if (!world.process(name).alive) return;
        world.pause(name);
        mendLater(() => world.resume(name));
      },
      // The leader's group elects another at once, while clients, shards and other groups still hear the old one.
      () => {
        const name = victim();
        for (const peer of cluster.groups.find((members) => members.includes(name))) {
          if (peer === name) continue;
          mendLater(network.cut(name, peer));
          world.process(peer).alive && world.process(peer).disconnected(name);
        }
      },
      () => mendLater(network.cut(victim(), victim())),
      () => cluster.reincarnate(random.pick(allShards)),
      () => {
        world.crash(clients.shift().name);
        clients.push(newClient());
      },
    ];

    Object.assign(network, {
      loss: random.pick([0, 0.01, 0.05]),
      duplication: 0.02,
      reordering: random.pick([0, 0.1]),
    });
    repeat(80, () => {
      for (let burst = random.integer(1, 5); burst > 0; burst--) {
        const addressed = random.sample(allShards, random.integer(1, Math.min(3, shards)));
        random.pick(clients).send(addressed, random.sample([0, 1, '1'], random.integer(1, 2)));
      }
    });
    world.after(random.between(0, 500), () => repeat(800, () => random.pick(faults)()));
    await world.run(LOAD_MS);
    Object.assign(network, { loss: 0, reordering: 0 });
    return { findings: await cluster.verdict(), deliveries: cluster.deliveredMs.size };
  } finally {
    world.close();
  }
}
