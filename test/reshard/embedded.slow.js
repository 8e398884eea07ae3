import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open } from 'sprintdb';
import { temporaryFolder } from '../support/temporary-folder.js';
import { reshardAgainstSqlite } from './against-sqlite.js';

for (const [seed, counts, standbys] of [
  [2, [1, 3, 1], 0],
  [3, [3, 2, 5], 1],
]) {
  test(`${counts.join(' to ')} shards with ${standbys} standbys gives the answers of SQLite`, async () => {
    await reshardAgainstSqlite(temporaryFolder(), seed, counts, standbys);
  });
}

test("a replicated row reaches many new shards, though its copies together would overflow a client's queue", async (t) => {
  const db = await open(':memory:');
  t.after(() => db.close());
  await db.exec('CREATE TABLE large (body); REPLICATE TABLE large; INSERT INTO large VALUES (zeroblob(20000000))');
  await db.exec(
    'CREATE TABLE item (id INTEGER PRIMARY KEY); PARTITION TABLE item ON (id); INSERT INTO item VALUES (23)',
  );
  await db.reshard(24, { timeoutMs: 120_000 });
  const { rows } = await db.query('SELECT length(body) AS bytes FROM item, large WHERE id = 23');
  assert.deepEqual(rows, [{ bytes: 20_000_000 }]);
});
