import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { encode } from '#src/runtime/codec.js';
import { commitAll, LOG_NODES, LogCluster, reserveAll, TERMINATIONS } from './log-cluster.js';

const NEWER = Uint8Array.from(encode([4, []]));

/** The same shape, with some numbers changed. */
function garble(value, random) {
  if (typeof value === 'number') return random.chance(0.3) ? random.pick([0, 1, 2, value + 1, 2 ** 40]) : value;
  if (Array.isArray(value)) return value.map((item) => garble(item, random));
  if (typeof value !== 'object' || value instanceof Uint8Array) return value;
  const keep = (key) => key === 'maxRunBytes';
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, keep(key) ? item : garble(item, random)]));
}

test('messages of the right shape with nonsense in them stop no node', async () => {
  for (let seed = 1; seed <= 10; seed++) {
    const cluster = new LogCluster('coordinated', { seed });
    const { world } = cluster;
    const seen = [];
    const stop = world.network.tap((sent) => ['coordinator', 'shard-log'].includes(sent.service) && seen.push(sent));
    const lives = await cluster.incarnateAll();
    await commitAll(lives, 'shared', 9000);
    lives[0].fence();
    lives[0].vote('open', reserveAll(lives, 'open'));
    await world.run(300);
    const pages = [await cluster.follow(0, 'data3').read(), await cluster.follow(1, 'data3').read()];
    await cluster.truncate('data3', [pages[0].position, pages[1].position]);
    stop();
    for (let round = 0; round < 200; round++) {
      const { to, message, ...envelope } = world.random.pick(seen);
      world.process(to).deliver({ ...envelope, message: garble(message, world.random) });
      if (round === 100) world.restart(cluster.leader);
      await world.run(3);
    }
    const dead = world.names.filter((name) => !world.process(name).alive);
    assert.deepEqual(dead, []);
  }
});

for (const termination of TERMINATIONS) {
  test(`${termination}: a position in a newer format is refused by name`, () => {
    const service = new LogCluster(termination).service('data1');
    assert.throws(() => service.updates(0, NEWER), { code: 'CONFIG', message: /position .* format version 4/ });
  });

  test(`${termination}: a record in a newer format stops the node that reads it, with the reason`, async () => {
    const cluster = new LogCluster(termination);
    const { world } = cluster;
    const [log, value] =
      termination === 'coordinated' ? ['votes', NEWER] : ['pool-0', Uint8Array.of(NEWER.length, 0, 0, 0, ...NEWER)];
    const newer = world.start('newer', (runtime) => new Paxos(runtime, { acceptors: LOG_NODES, maxValueBytes: 100 }));
    await world.until(new Promise((done) => newer.recoverInstance(log, 0, value, done)));
    await world.run(50);
    cluster.service('data1').updates(0, undefined).read(assert.fail);
    const halted = await world.until(() => world.names.map((name) => world.process(name).halted).find(Boolean));
    assert.match(halted.message, /record of the log has format version 4/);
  });

  test(`${termination}: a vote whose participants would not fit an instance aborts`, async () => {
    const cluster = new LogCluster(termination, { maxValueBytes: 600 });
    const [life, other] = await cluster.incarnateAll();
    life.vote('t', [life.reserve('t'), ...Array(300).fill(other.reserve('t'))]);
    assert.equal(await life.outcome('t'), 'abort');
    await life.commitSingleShard('next');
    assert.deepEqual(await cluster.recover(0, 'data3'), ['next']);
  });
}
