import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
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

// A step that scanned a whole table would make the time of a reshard grow with the square of the data.
test('no step that moves rows scans a table', async (t) => {
  const db = await open(':memory:');
  t.after(() => db.close());
  await db.exec(`
    CREATE TABLE line (id INTEGER, name TEXT, n REAL, PRIMARY KEY (id, name COLLATE NOCASE, n DESC)) WITHOUT ROWID;
    CREATE TABLE note (id, body);
    PARTITION TABLE line ON (id); PARTITION TABLE note ON (id);
    INSERT INTO line VALUES (1, 'a', 1), (2, 'b', 2); INSERT INTO note VALUES (1, 'a'), (2, 'b')`);
  const plans = [];
  const { prepare } = Sqlite.prototype;
  t.mock.method(Sqlite.prototype, 'prepare', function (sql) {
    if (/_sprintdb_transfer_\d+"? WHERE/.test(sql)) {
      const params = Array.from(sql.matchAll(/\?/g), () => 0);
      plans.push(
        ...prepare
          .call(this, `EXPLAIN QUERY PLAN ${sql}`)
          .all(params)
          .map(({ detail }) => detail),
      );
    }
    return prepare.call(this, sql);
  });
  await db.reshard(2);
  assert.ok(
    plans.some((step) => /^SEARCH (main\.)?line/.test(step)),
    plans.join('\n'),
  );
  assert.deepEqual(
    plans.filter((step) => step.startsWith('SCAN')),
    [],
  );
});
