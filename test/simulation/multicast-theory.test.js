// Multicast does not order by real time, so transactions must not rely on it. test/multicast has the other limits.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Scene } from './scene.js';

test('theory: a later call overtakes one whose delivery is delayed in a group, and the history stays strictly serializable', () =>
  Scene.play({ multicast: 'geopaxos', groups: 2 }, async (scene) => {
    const { world, topology } = scene;
    const [first, second, reader] = [await scene.client(), await scene.client(), await scene.client()];
    const appendTo = (db, ids) =>
      scene.callAll(
        db,
        ids.map((id) => [scene.append(id)]),
      );
    const reached = [];
    world.network.tap(({ service, message }) => service === 'multicast-receiver' && reached.push(message.shard));
    // Lists 0 and 2 are in group 0, and lists 1 and 3 in group 1, which does not get group 0's timestamp.
    const hold = world.network.hold(
      ({ service, to }) => service === 'multicast-channel' && topology.groups[1].coordinators.includes(to),
    );
    const delayed = appendTo(first, [0, 1]);
    await world.run(30);
    assert.deepEqual(reached, [0]);

    const later = await world.until(appendTo(second, [1, 3]));
    const read = scene.call(reader, [scene.read(0), scene.read(1)]);
    await world.run(30);
    assert.deepEqual(reached, [0, 1]);
    hold.release();
    const attempts = [later, ...(await world.until(Promise.all([delayed, read])))];
    assert.deepEqual(
      attempts.flatMap(({ error }) => error ?? []),
      [],
    );
    assert.equal(world.counts.ordered_fallbacks, undefined);
  }));
