import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { Switcher } from '#src/resource-manager/storage/reshard/switcher.js';
import { ReshardShards } from '#src/transaction-manager/reshard/shards.js';

const HARMLESS = [
  'SELECT 1',
  'SELECT 1 FROM rate',
  'SELECT 1 FROM item WHERE id = 1',
  'SELECT 1 FROM item WHERE id = 2',
];

// Removing the strays of a large slot at once stops its shard, and leaves all the work to the switch.
test('only a statement that could see strays removes them', async (t) => {
  const db = await open(':memory:');
  t.after(() => db.close());
  await db.exec(`CREATE TABLE item (id INTEGER PRIMARY KEY); PARTITION TABLE item ON (id); INSERT INTO item VALUES (1), (2);
    CREATE TABLE rate (value); REPLICATE TABLE rate`);
  const { mock: removals } = t.mock.method(Switcher.prototype, 'removeStrays');
  const removers = new Set();
  const counts = new Set();
  const run = async (sql) => {
    const before = removals.callCount();
    const { rows } = await db.query(sql);
    if (removals.callCount() > before) removers.add(sql);
    return rows.length;
  };
  const { stage } = ReshardShards.prototype;
  t.mock.method(ReshardShards.prototype, 'stage', async function (...args) {
    for (const sql of HARMLESS) await run(sql);
    counts.add(await run('SELECT id FROM item'));
    return stage.apply(this, args);
  });
  await db.reshard(2);
  assert.deepEqual([[...removers], [...counts]], [['SELECT id FROM item'], [2]]);
});
