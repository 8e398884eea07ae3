// `db.snapshot` and whole-table reads in an embedded database, with a standby on a real worker thread and without.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { open, sqlFunction } from 'sprintdb';

const SCHEMA = `
  CREATE TABLE account (id INTEGER PRIMARY KEY, owner TEXT UNIQUE, balance INTEGER);
  PARTITION TABLE account ON (id);
  CREATE TABLE single (id INTEGER PRIMARY KEY, n);
  CREATE VIRTUAL TABLE note USING fts5 (body);
  INSERT INTO single VALUES (1, 1), (2, 2);
  INSERT INTO note VALUES ('first note');
  WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50)
  INSERT INTO account SELECT i, 'owner ' || i, 100 FROM n`;
const TOTAL = 'SELECT sum(balance) AS n FROM account';
const ENDLESS = `SELECT max((WITH RECURSIVE n (i) AS (SELECT id UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n))
  FROM single`;

async function openBank(t, standbys) {
  const procedures = { twice: sqlFunction((n) => 2 * n) };
  const db = await open(':memory:', { shards: 3, standbys, procedures });
  t.after(() => db.close());
  await db.exec(SCHEMA);
  return db;
}

const rowsOf = async (from, sql) => (await from.query(sql, [], { rowMode: 'array' })).rows;

test('a snapshot gives the answers of a transaction, with a standby and without', async (t) => {
  const reads = [
    TOTAL,
    "SELECT id FROM account WHERE owner = 'owner 7'",
    'SELECT a.owner, s.n FROM account AS a JOIN single AS s USING (id) ORDER BY 1',
    "SELECT body, balance FROM note JOIN account ON account.id = note.rowid WHERE note MATCH 'note' ORDER BY 1",
    'SELECT sum(twice(balance)) FROM account',
    'SELECT name FROM sqlite_schema ORDER BY 1',
    'PRAGMA integrity_check',
  ];
  const changes = [
    "INSERT INTO note VALUES ('second note'); UPDATE account SET balance = id",
    "ALTER TABLE account ADD COLUMN extra; DELETE FROM note WHERE rowid = 1; INSERT INTO note VALUES ('third note')",
    'SELECT 1',
  ];
  for (const standbys of [0, 1]) {
    const db = await openBank(t, standbys);
    for (const change of changes) {
      for (const sql of reads) {
        const expected = await db.transaction((tx) => rowsOf(tx, sql));
        assert.deepEqual(await db.snapshot((view) => rowsOf(view, sql)), expected, sql);
        assert.deepEqual(await rowsOf(db, sql), expected, sql);
      }
      await db.exec(change);
    }
  }
});

test('a snapshot refuses all that could write, and passes errors on', async (t) => {
  const writes = [
    'UPDATE account SET balance = 0',
    'WITH x AS (SELECT 1) DELETE FROM single RETURNING id',
    'CREATE TEMP TABLE t (a)',
    'PRAGMA user_version = 3',
    'REPLICATE TABLE single',
    'ANALYZE',
    'COMMIT',
  ];
  for (const standbys of [0, 1]) {
    const db = await openBank(t, standbys);
    const refuses = (use, code = 'MISUSE') => assert.rejects(db.snapshot(use), { code });
    for (const sql of writes) {
      await refuses((view) => view.query(sql));
      await refuses((view) => view.iterate(sql).next());
      await refuses((view) => view.exec(sql));
    }
    await refuses((view) => view.call('anything'));
    await refuses(() => db.query('SELECT 1'));
    await refuses('SELECT 1');
    await refuses((view) => view.query('SELECT * FROM missing'), 'SQLITE_ERROR');
    await refuses(() => Promise.reject(Object.assign(new Error(), { code: 'MINE' })), 'MINE');
    await assert.rejects((await db.snapshot((view) => ({ view }))).view.query(TOTAL), { code: 'MISUSE' });
    assert.deepEqual(await rowsOf(db, TOTAL), [[5000]]);
  }
  await assert.rejects(open(':memory:', { standbys: 2 }), { code: 'CONFIG', message: /standbys/ });
});

test('with a standby, reads of whole tables pass an open writer, and a snapshot keeps its state', async (t) => {
  const db = await openBank(t, 1);
  await db.snapshot(() => {});
  const tx = await db.begin();
  await tx.exec('UPDATE account SET balance = 0; DELETE FROM single');
  assert.deepEqual(await rowsOf(db, TOTAL), [[5000]]);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM single'), [[2]]);
  // The result is large enough to be fetched in pages.
  for (const [table, count] of Object.entries({ account: 50, single: 2 })) {
    let bytes = 0;
    for await (const row of db.iterate(`SELECT zeroblob(${4e6 / count}) AS b FROM ${table}`)) bytes += row.b.length;
    assert.equal(bytes, 4e6);
  }
  const totals = await db.snapshot(async (view) => {
    await tx.commit();
    return rowsOf(view, TOTAL);
  });
  assert.deepEqual([totals, await rowsOf(db, TOTAL)], [[[5000]], [[0]]]);
});

test("a runaway read on the standby leaves the application's thread free, and ends at its deadline", async (t) => {
  const db = await openBank(t, 1);
  await db.snapshot(() => {});
  let isRunning = true;
  const runaway = assert.rejects(db.query(ENDLESS, [], { timeoutMs: 400 }), { code: 'TIMEOUT', message: /snapshot/ });
  void runaway.finally(() => {
    isRunning = false;
  });
  let commits = 0;
  for (; isRunning; commits++) {
    await db.query('UPDATE single SET n = n + 1 WHERE id = 1');
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  await runaway;
  assert.deepEqual(await db.snapshot((view) => rowsOf(view, 'SELECT n FROM single WHERE id = 1')), [[1 + commits]]);
});
