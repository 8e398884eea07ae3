// `db.backup`, and the restore of one table.

import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { checkBackup, restoreFile } from '#src/tools/transfer/import/restore.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { restored } from './follow-support.js';
import { newJob, newPath, openEmpty, rowsOf } from './support.js';

const SHOP = `
  CREATE TABLE customer (id INTEGER PRIMARY KEY AUTOINCREMENT, email UNIQUE, upper AS (upper(email)));
  CREATE TABLE orders (id INTEGER PRIMARY KEY, customer REFERENCES customer ON DELETE CASCADE);
  CREATE TABLE audit (email);
  CREATE VIRTUAL TABLE page USING fts5(text);
  PARTITION TABLE customer ON (id);
  PARTITION TABLE orders ON (id);
  CREATE TRIGGER added AFTER INSERT ON audit BEGIN SELECT 1; END;
  INSERT INTO customer (id, email) VALUES (1, 'a'), (2, 'b'), (3, 'c');
  INSERT INTO orders VALUES (10, 1), (11, 2);
  INSERT INTO page VALUES ('hello world');`;

test('db.backup copies a running database, and leaves no file if it fails', async (t) => {
  const db = await openEmpty(t, 2);
  await db.exec(SHOP);
  const folder = temporaryFolder();
  const [one, two] = [join(folder, 'one'), join(folder, 'two')];
  const open = await db.begin();
  await open.query('DELETE FROM orders');
  const [{ tables, rows }] = await Promise.all([db.backup(one), db.backup(two)]);
  await open.commit();
  assert.deepEqual({ tables, rows }, await checkBackup(two, newJob()));
  assert.deepEqual(await rowsOf(await restored(t, one, {}, 3), 'SELECT id FROM orders ORDER BY id'), [[10], [11]]);

  await assert.rejects(db.backup(one), { code: 'MISUSE', message: /already exists/ });
  await assert.rejects(db.backup(join(folder, 'no', 'such')), /There is no folder/);
  await assert.rejects(db.backup(5), /takes the path/);
  await assert.rejects(db.backup(one, { force: true }), /has no option "force"/);
  await assert.rejects(db.backup(join(folder, 'late'), { timeoutMs: 0.001 }), { code: 'TIMEOUT' });
  const cancelling = new AbortController();
  const cancelled = db.backup(join(folder, 'cancelled'), { signal: cancelling.signal });
  cancelling.abort();
  await assert.rejects(cancelled, { code: 'CANCELLED' });

  const [last] = await Promise.all([db.backup(one, { overwrite: true }), db.close()]);
  assert.equal(last.rows, 3);
  assert.deepEqual(readdirSync(folder), ['one', 'two']);
});

test('one table is restored into a live database', async (t) => {
  const db = await openEmpty(t, 2);
  await db.exec(SHOP);
  const file = newPath('backup');
  await exportFile(db, file, newJob(), { backup: true });
  const restore = async (options, job = newJob()) => ({
    ...(await restoreFile(async () => db, file, job, options)),
    notes: job.notes,
  });
  const emails = async (table = 'customer') => (await rowsOf(db, `SELECT email FROM ${table} ORDER BY id`)).join('');

  await db.exec(
    "DELETE FROM customer WHERE id = 1; INSERT INTO customer (id, email) VALUES (4, 'd'); INSERT INTO orders VALUES (12, 4)",
  );
  await assert.rejects(restore({ table: 'customer' }), /already has a table customer.*--as.*--replace/);
  await assert.rejects(restore({ table: 'nothing' }), /has no table nothing/);
  await assert.rejects(restore({ table: 'customer', as: 'sqlite_x' }), /cannot be copied as sqlite_x/);
  await assert.rejects(restore({ table: 'customer', atMs: 5 }), /holds one moment/);

  assert.deepEqual(await restore({ table: 'CUSTOMER', as: 'old "one"' }), { tables: 1, rows: 3, notes: [] });
  await db.query('INSERT INTO customer SELECT * FROM "old ""one""" WHERE id NOT IN (SELECT id FROM customer)');
  assert.equal(await emails(), 'abcd');

  const { notes } = await restore({ table: 'customer', replace: true });
  assert.deepEqual([await emails(), await rowsOf(db, 'SELECT id FROM orders ORDER BY id')], ['abc', [[11], [12]]]);
  assert.match(notes.join(), /^orders has 1 row whose parent is missing/);
  await assert.rejects(db.query("INSERT INTO customer (id, email) VALUES (8, 'c')"), /UNIQUE/);
  await assert.rejects(db.query('INSERT INTO orders VALUES (13, 99)'), /FOREIGN KEY/);
  assert.notEqual(await db.locate('customer', 1), await db.locate('customer', 2));

  await db.exec('DELETE FROM orders; DROP TABLE page; DROP TABLE audit');
  for (const table of ['orders', 'page', 'audit']) assert.deepEqual((await restore({ table })).notes, []);
  assert.deepEqual(await rowsOf(db, 'SELECT id FROM orders ORDER BY id'), [[10], [11]]);
  assert.deepEqual(await rowsOf(db, "SELECT text FROM page('world')"), [['hello world']]);
  assert.deepEqual(await rowsOf(db, "SELECT name FROM sqlite_schema WHERE type = 'trigger'"), [['added']]);
  assert.deepEqual(await rowsOf(db, 'PRAGMA integrity_check'), [['ok']]);
});

test("a table's plain copy keeps its columns' names and types, and the rowids that identify its rows", async (t) => {
  const db = await openEmpty(t, 2);
  await db.exec(`
    CREATE VIRTUAL TABLE page USING fts5(text);
    CREATE TABLE answer (rowid TEXT, "true" INTEGER);
    CREATE TABLE event (day INTEGER);
    PARTITION TABLE event ON (day);
    INSERT INTO page (rowid, text) VALUES (5, 'hello');
    INSERT INTO answer (oid, rowid, "true") VALUES (9, '007', 1);
    INSERT INTO event VALUES (1), (2), (3), (4);
    DELETE FROM event WHERE day = 1`);
  const file = newPath('backup');
  await db.backup(file);
  for (const [table, select] of [
    ['page', 'SELECT oid AS id, * FROM $'],
    ['answer', `SELECT oid AS id, * FROM $ WHERE "true" = '1'`],
    ['event', 'SELECT oid AS id, * FROM $ ORDER BY day'],
  ]) {
    await restoreFile(async () => db, file, newJob(), { table, as: `old_${table}` });
    const rowsIn = async (name) => (await db.query(select.replace('$', name))).rows;
    assert.deepEqual(await rowsIn(`old_${table}`), await rowsIn(table));
  }
});
