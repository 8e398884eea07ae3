import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openWith, rowsOf } from './twins.js';

const SHARDS = 'CREATE TABLE home (k); PARTITION TABLE home ON (k); INSERT INTO home VALUES (0), (1), (2)';

test('an INSERT of parameters leaves the same rows on every shard, or none', async (t) => {
  const db = await openWith(t, SHARDS);
  const trigger = 'CREATE TRIGGER noise AFTER INSERT ON r BEGIN UPDATE r SET b = random(); END';
  const all = 'INSERT INTO r VALUES (?, ?, ?), (?, ?, ?)';
  const cases = [
    ['', all, [1, 'x', 2.5, 2, 5, null]],
    ['', all, [null, 0.1, '0.1', 7, 'y', 1]],
    ['', 'INSERT INTO r (id, a) VALUES (?, ?)', [1, 'x']],
    ['', 'INSERT INTO r VALUES (?, ?, random())', [1, 'x']],
    [trigger, all, [1, 'x', 1, 2, 'y', 2]],
  ];
  for (const [more, sql, params] of cases) {
    await db.exec(`DROP TABLE IF EXISTS r; CREATE TABLE r (id INTEGER PRIMARY KEY, a TEXT, b REAL DEFAULT (random()));
      REPLICATE TABLE r; ${more}`);
    const { changes, lastInsertRowid } = await db.query(sql, params);
    await assert.rejects(db.query(all, [8, 'z', 1, 8, 'z', 1]), { code: 'SQLITE_CONSTRAINT_PRIMARYKEY' });
    const copies = await Promise.all([0, 1, 2].map((k) => rowsOf(db, 'SELECT r.* FROM home, r WHERE k = ?', [k])));
    assert.deepEqual([changes, lastInsertRowid], [copies[0].length, copies[0].at(-1)[0]], sql);
    assert.deepEqual(copies, [copies[0], copies[0], copies[0]], sql);
  }
});
