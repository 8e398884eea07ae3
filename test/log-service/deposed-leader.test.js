import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LOG_NODES, LogCluster } from './log-cluster.js';

test('a deposed leader confirms no fence by an instance in which its successor decided the same votes', async () => {
  const cluster = new LogCluster('coordinated', { delayMs: 1, syncMs: 1 });
  const { world } = cluster;
  const { network } = world;
  const [old, right] = await cluster.incarnateAll();
  await world.run(20);
  const { leader } = cluster;
  const late = network.hold({ from: 'data2', to: leader, type: 'run' });
  right.voteSingleShard('sent to both leaders');
  await world.until(() => late.held.length > 0);

  // The leader and shard 0 hear nothing of the others, except that acceptors still share their decisions.
  const side = [leader, 'data1'];
  const split = network.hold(
    ({ from, to, service }) => side.includes(from) !== side.includes(to) && !service.startsWith('acceptor-peer'),
  );
  await world.run(5);
  for (const node of LOG_NODES) if (node !== leader) network.hint(node, leader);
  await world.until(() => right.committed.length === 1);
  await (await cluster.incarnate(0, 'data3')).commitSingleShard('unknown to its predecessor');
  await world.run(600);

  const fences = [old.fence()];
  await world.run(5);
  fences.push(old.fence());
  await world.run(5);
  assert.ok(world.process(leader).value.coordinator.serving);
  split.discard();
  network.hold(({ from, to }) => side.includes(from) && !side.includes(to));
  late.release();
  await world.run(20);
  assert.deepEqual(
    fences.filter(({ passed }) => passed),
    [],
  );
});
