import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Scene } from './scene.js';

test('a replaced incarnation shows iterate no stale row', () =>
  Scene.play({}, async (scene) => {
    const db = await scene.loyalClient();
    await scene.replace(0);
    await scene.commit(scene.connect(), [scene.append(0)]);
    const first = db.iterate('SELECT count(*) FROM entry WHERE id = 0').next();
    await assert.rejects(scene.world.until(first), { name: 'SprintError' });
  }));

test('a read that loses a shard between two pages runs again, and gives each row once', () =>
  Scene.play({}, async (scene) => {
    const { db, world } = scene;
    for (const id of [0, 0, 0, 1, 1, 1]) await scene.commit(db, [scene.append(id)]);
    const sql = 'SELECT *, zeroblob(600000) FROM entry';
    const expected = await world.until(db.query(sql));
    const isFetch = (message) => message.body?.groups?.[0]?.[0]?.type === 'fetch';
    const second = world.network.hold(({ message }) => isFetch(message) && message.body.turn === 2);
    const rows = db.iterate(sql);
    const first = rows.next();
    await world.until(() => second.held.length > 0);
    await scene.failOver(0);
    second.discard();
    const found = [(await world.until(first)).value];
    for await (const row of rows) found.push(row);
    assert.deepEqual(found, expected.rows);
  }));
