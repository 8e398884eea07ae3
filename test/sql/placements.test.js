import assert from 'node:assert/strict';
import { test } from 'node:test';
import { temporaryFolder } from '../support/temporary-folder.js';
import { open } from './checkout.js';
import { SHOP, SHOP_CONTENTS } from './shop.js';
import { openWith, rowsOf, stepsOf, Twins } from './twins.js';

const FILL = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)';

test('rows and rowids go through every placement, and are there after a restart', async (t) => {
  const folder = temporaryFolder();
  let db = await open(folder, { shards: 3 });
  t.after(() => db.close());
  await db.exec(`CREATE TABLE t (a, b, twice AS (a * 2) STORED); ${FILL} INSERT INTO t SELECT i % 7, 'k' || (i % 11) FROM n;
    DELETE FROM t WHERE rowid % 10 = 0`);
  const digest = () =>
    Promise.all(
      ['1', 'a = 3', "b = 'k4'"].map((where) =>
        rowsOf(db, `SELECT count(*), sum(rowid * twice) FROM t WHERE ${where}`),
      ),
    );
  const expected = await digest();
  for (const change of [
    'PARTITION TABLE t ON (a)',
    'PARTITION TABLE t ON (b)',
    'REPLICATE TABLE t',
    'UNPARTITION TABLE t',
    'PARTITION TABLE t ON (a)',
  ]) {
    await db.exec(change);
    assert.deepEqual(await digest(), expected, change);
  }
  await db.close();
  db = await open(folder);
  assert.deepEqual(await digest(), expected);
});

test('a change of placement rolls back with its transaction', async (t) => {
  const twins = await Twins.open(t, SHOP);
  const tx = await twins.db.begin();
  await tx.exec('PARTITION TABLE note ON (customer); REPLICATE TABLE customer');
  assert.deepEqual(await stepsOf(tx, 'SELECT * FROM note WHERE customer = 5'), ['run 2']);
  await tx.rollback();
  assert.deepEqual(await stepsOf(twins.db, 'SELECT * FROM note WHERE customer = 5'), ['run 0']);
  await twins.agree(SHOP_CONTENTS);
});

test('what no shard can do or enforce is refused with its name and a remedy, and changes nothing', async (t) => {
  const twins = await Twins.open(
    t,
    `${SHOP} CREATE VIRTUAL TABLE search USING fts5(body); CREATE VIEW names AS SELECT id, name FROM customer`,
  );
  const refusals = [
    ['CREATE TABLE u (a, k AS (a + 1)); PARTITION TABLE u ON (k)', /generated column/],
    ['CREATE TABLE u (a, k); PARTITION TABLE u ON (k); ALTER TABLE u DROP COLUMN k', /cannot be dropped/],
    ['PARTITION TABLE spending ON (customer)', /is a view/],
    ['REPLICATE TABLE search', /virtual table/],
    ['SELECT * FROM sqlite_schema, customer', /sqlite_schema.*statement of its own/],
    ["INSERT INTO search SELECT fts5_locale('en', name) FROM customer", /fts5_locale\(\) works only on shard 0/],
    ["INSERT INTO search SELECT fts5_locale('en', name) FROM customer WHERE id = 5", /fts5_locale/],
    ["CREATE VIEW u AS SELECT FTS5_LOCALE('en', name) FROM names; INSERT INTO search SELECT * FROM u", /fts5_locale/],
    ["SELECT rtreecheck('box'), count(*) FROM customer", /rtreecheck/],
    ['CREATE TABLE u AS SELECT * FROM pragma_foreign_key_check', /SELECT its rows first/],
    ["ATTACH ':memory:' AS other", /sprintdb import/],
    ["VACUUM INTO ':memory:'", /sprintdb export/],
    ['CREATE VIRTUAL TABLE temp.u USING fts5(a)', /temporary/],
    ['CREATE TABLE temp.customer AS SELECT * FROM customer', /temporary/],
    ['PRAGMA recursive_triggers = ON', /all clients share/],
  ];
  for (const [script, message] of refusals)
    await assert.rejects(twins.db.exec(script), { code: 'UNSUPPORTED', message }, script);
  await twins.agree(SHOP_CONTENTS, 'SELECT name FROM sqlite_schema');
});

const NEW_ORDERS = `(id INTEGER PRIMARY KEY AUTOINCREMENT, customer INTEGER REFERENCES customer ON DELETE CASCADE,
  day TEXT NOT NULL, total REAL, UNIQUE (customer, id))`;
const REBUILDS = {
  'create, copy, drop, rename': `DROP VIEW spending; CREATE TABLE rebuilt ${NEW_ORDERS}; INSERT INTO rebuilt SELECT * FROM orders;
    DROP TABLE orders; ALTER TABLE rebuilt RENAME TO orders`,
  'copy out, drop, create, copy back': `CREATE TABLE kept AS SELECT * FROM orders; DROP TABLE orders;
    CREATE TABLE orders ${NEW_ORDERS}; INSERT INTO orders SELECT * FROM kept; DROP TABLE kept`,
};

for (const [order, steps] of Object.entries(REBUILDS)) {
  for (const [form, run] of Object.entries({
    'in one transaction': (twins) => twins.exec(`BEGIN; ${steps}; COMMIT`),
    'a statement at a time': (twins) => twins.agree(steps),
  })) {
    test(`a rebuild keeps the children and the placement: ${order}, ${form}`, async (t) => {
      const twins = await Twins.open(t, `${SHOP} PRAGMA foreign_keys = OFF`);
      await run(twins);
      await twins.exec('PRAGMA foreign_keys = ON');
      await twins.agree(SHOP_CONTENTS, 'PRAGMA foreign_key_check; DELETE FROM customer WHERE id = 1', SHOP_CONTENTS);
      assert.deepEqual(await stepsOf(twins.db, 'SELECT * FROM orders WHERE customer = 2'), ['run 2']);
    });
  }
}

test('a new table with the name of a dropped one is single', async (t) => {
  const db = await openWith(t, 'CREATE TABLE t (k); PARTITION TABLE t ON (k); DROP TABLE t; CREATE TABLE t (k)');
  assert.deepEqual(await stepsOf(db, 'SELECT * FROM t WHERE k = 1'), ['run 0']);
});

test('a rebuild that drops the key is refused', async (t) => {
  const db = await openWith(t, 'CREATE TABLE t (k, a); PARTITION TABLE t ON (k)');
  await assert.rejects(db.exec('CREATE TABLE u (a); DROP TABLE t; ALTER TABLE u RENAME TO t'), {
    message: /was partitioned on k/,
  });
});

test('the checking pragmas see every shard', async (t) => {
  const twins = await Twins.open(t, SHOP);
  await twins.exec('PRAGMA foreign_keys = OFF; DELETE FROM customer WHERE id IN (1, 2); PRAGMA foreign_keys = ON');
  await twins.agree(
    'PRAGMA foreign_key_check; PRAGMA foreign_key_check(line); PRAGMA integrity_check; PRAGMA table_info(orders)',
  );
});
