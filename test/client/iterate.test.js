import assert from 'node:assert/strict';
import { test } from 'node:test';
import { measureUsage } from '#src/sqlite/temporary-files.js';
import { SHOP } from '../sql/shop.js';
import { openWith, rowsOf } from '../sql/twins.js';
import { eventually } from '../support/eventually.js';

const ARRAYS = { rowMode: 'array' };
const ITEMS = `
  CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT COLLATE NOCASE, value);
  PARTITION TABLE item ON (id);
  WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 600)
  INSERT INTO item SELECT i, char(65 + i % 2 * 32 + i * 7 % 26), iif(i % 3, i / 2.0, i << 53) FROM n;
`;
/** 6 MB, which is more than one page from each shard. */
const WIDE = 'SELECT *, zeroblob(10000) AS padding FROM item';

async function all(rows) {
  const collected = [];
  for await (const row of rows) collected.push(row);
  return collected;
}

for (const shards of [1, 3]) {
  test(`iterate gives what query gives, on ${shards === 1 ? 'one shard' : 'several shards'}`, async (t) => {
    const db = await openWith(t, SHOP + ITEMS, { shards });
    for (const [sql, params] of [
      [WIDE],
      [`${WIDE} ORDER BY name DESC, id`],
      [`${WIDE} ORDER BY value, id LIMIT ? OFFSET 7`, [300]],
      [`${WIDE} WHERE id = :id`, { id: 5 }],
      [`${WIDE} WHERE id < 0`],
      ['SELECT name, count(*), sum(id) FROM item GROUP BY name ORDER BY 1'],
      ['SELECT a.id, b.id, zeroblob(2000) FROM item a JOIN item b USING (name) WHERE a.id < 40 ORDER BY 1, 2'],
      ['SELECT id FROM item UNION SELECT id FROM customer ORDER BY 1 DESC'],
      ['SELECT id, rank() OVER (ORDER BY name) FROM item ORDER BY id'],
      ["SELECT id, date() > '2000', changes() FROM item ORDER BY id"],
      ["SELECT -0.0, 1e999, char(65279) || hex(zeroblob(1000)), x'', NULL, 1 << 62 FROM item"],
      ['SELECT * FROM note'],
      ['VALUES (1), (2)'],
      ['PRAGMA table_info(item)'],
      ['PRAGMA foreign_keys'],
      [`EXPLAIN ${WIDE}`],
    ]) {
      assert.deepEqual(await all(db.iterate(sql, params, ARRAYS)), await rowsOf(db, sql, params), sql);
    }
    assert.deepEqual(await all(db.iterate('SELECT id FROM item WHERE id = 1')), [{ id: 1 }]);
    assert.deepEqual(await all(db.iterate('DELETE FROM item WHERE id = 1 RETURNING id')), [{ id: 1 }]);
    assert.deepEqual(await all(db.iterate('SELECT id FROM item WHERE id = 1')), []);
  });
}

test('iterate reads a result that is past the limits of query', async (t) => {
  const db = await openWith(t, ITEMS, { shards: 1 });
  const sql = 'SELECT id, zeroblob(225000) AS padding FROM item';
  await assert.rejects(db.query(sql), { code: 'LIMIT', message: /iterate/ });
  let bytes = 0;
  for await (const { padding } of db.iterate(sql)) bytes += padding.length;
  assert.equal(bytes, 600 * 225_000);
});

test('the loop sees one state, and may write, change the schema and close the database', async (t) => {
  const db = await openWith(t, ITEMS);
  let seen = 0;
  for await (const { id } of db.iterate(`${WIDE} ORDER BY id`)) {
    assert.equal(id, ++seen);
    if (id === 1) assert.equal((await db.query('DELETE FROM item')).changes, 600);
    if (id === 2) await db.transaction((tx) => tx.query('DROP TABLE item'));
    if (id === 3) await db.close();
  }
  assert.equal(seen, 600);
  await assert.rejects(db.iterate('SELECT 1').next(), { code: 'MISUSE', message: /closed/ });
});

test("a transaction's iterate sees its own writes, and its loop may write more", async (t) => {
  const db = await openWith(t, ITEMS);
  await db.transaction(async (tx) => {
    await tx.query('DELETE FROM item WHERE id > 500');
    for await (const { id } of tx.iterate(WIDE)) if (id > 495) await tx.sql`DELETE FROM item WHERE id = ${id}`;
    await assert.rejects(db.iterate(WIDE).next(), { code: 'MISUSE', message: /inside the callback/ });
  });
  assert.deepEqual(await rowsOf(db, 'SELECT count(*), max(id) FROM item'), [[495, 495]]);
});

test('every failure comes before the first row', async (t) => {
  const db = await openWith(t, ITEMS);
  const endless = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)';
  const failing = "SELECT zeroblob(10000), json(iif(id = 600, '{', '1'))";
  for (const [code, ...call] of [
    ['SQLITE_ERROR', `${failing} FROM item`],
    ['SQLITE_ERROR', `${failing}, rank() OVER (ORDER BY id) FROM item`],
    ['SQLITE_ERROR', 'SELECT * FROM missing'],
    ['TIMEOUT', `${endless} SELECT i FROM n`, [], { timeoutMs: 50 }],
    ['TIMEOUT', `${endless} SELECT i FROM n, (SELECT count(*) FROM item)`, [], { timeoutMs: 50 }],
    ['MISUSE', 'SELECT ?', []],
    ['MISUSE', 'SELECT 1', [], { rowMode: 'tuple' }],
    ['MISUSE', undefined],
  ]) {
    await assert.rejects(db.iterate(...call).next(), { code }, call[0]);
  }
});

test('leaving the loop frees its files', { skip: process.platform !== 'linux' }, async (t) => {
  const db = await openWith(t, ITEMS);
  const isFree = () => measureUsage().bytes === 0;
  for (const sql of [WIDE, `${WIDE} ORDER BY name`]) {
    for await (const _ of db.iterate(sql)) {
      assert.ok(!isFree());
      break;
    }
    assert.ok(isFree());
  }
  // One shard fails after the others have written their rows to temporary files, which must be freed too.
  await assert.rejects(db.iterate("SELECT zeroblob(10000), json(iif(id = 600, '{', '1')) FROM item").next());
  await eventually(isFree);
});
