// The catalog's tables take their definitions from SQLite, so they follow its quirks without knowing of them.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { emptyCatalog } from '#src/sql/catalog/catalog.js';
import { Schema } from '#src/sql/catalog/schema.js';
import { Table } from '#src/sql/catalog/table.js';

const tableOf = (sql, ...indexSql) => new Table(sql, indexSql, { type: 'single' });
const namesOf = (columns) => columns.map((column) => column?.name);

test('a column has the affinity and collation that SQLite gives it', () => {
  const { columns } = tableOf(`CREATE TABLE t (
    a "", b, c 'FLOATING POINT', d VARCHAR(3) COLLATE NoCase, e DOUBLE COLLATE nocase COLLATE rtrim, f ANY,
    g GENERATED ALWAYS AS (d COLLATE rtrim))`);
  assert.deepEqual(
    columns.map(({ affinity, collation }) => `${affinity} ${collation}`),
    ['NUMERIC binary', 'BLOB binary', 'INTEGER binary', 'TEXT nocase', 'REAL rtrim', 'NUMERIC binary', 'BLOB binary'],
  );
  assert.equal(tableOf('CREATE TABLE t (a ANY) STRICT').columns[0].affinity, 'BLOB');
});

test('only some integer primary keys are aliases of the rowid', () => {
  const ids = {
    '(a INTEGER PRIMARY KEY)': 'a',
    '(a INTEGER PRIMARY KEY DESC)': 'rowid',
    '(a INTEGER, PRIMARY KEY (a DESC))': 'a',
    '(a INT PRIMARY KEY, rowid)': '_rowid_',
    '(a INTEGER PRIMARY KEY) WITHOUT ROWID': undefined,
  };
  for (const [body, id] of Object.entries(ids)) {
    const table = tableOf(`CREATE TABLE t ${body}`);
    assert.deepEqual([table.id?.name, namesOf(table.primaryKey)], [id, ['a']], body);
  }
});

test("a default's expression gives the value that SQLite stores", (t) => {
  const sqlite = new Sqlite(':memory:');
  t.after(() => sqlite.close());
  const names = ['word', '"it\'s"', '[a b]', 'true', '"true"', '"--"'];
  for (const text of [...names, "'--'", '-5', '.5', "x'00'", 'NULL', '(1 + 2)', '(1 -- one\n)', '(/* one */ 1)']) {
    const sql = `CREATE TABLE t (a DEFAULT ${text})`;
    sqlite.exec(`DROP TABLE IF EXISTS t; ${sql}; INSERT INTO t DEFAULT VALUES`);
    const same = sqlite.prepare(`SELECT a IS (${tableOf(sql).columns[0].defaultSql}) FROM t`);
    assert.equal(same.pluck().get(), 1, text);
  }
});

test('indexes and foreign keys keep their order, and the clauses that no pragma shows', () => {
  const table = tableOf(
    `CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, a UNIQUE ON CONFLICT REPLACE REFERENCES p,
      b COLLATE nocase REFERENCES q (x) ON DELETE SET NULL DEFERRABLE INITIALLY DEFERRED,
      FOREIGN KEY (B, a) REFERENCES r (y, z) ON UPDATE CASCADE)`,
    'CREATE INDEX same ON t (b COLLATE NOCASE, a + 1)',
    'CREATE UNIQUE INDEX other ON t (b COLLATE binary)',
  );
  assert.deepEqual(
    table.indexes.map(({ name, kind, columns, collates }) => [name, kind, namesOf(columns), collates]),
    [
      [undefined, 'PRIMARY KEY', ['id'], false],
      [undefined, 'UNIQUE', ['a'], false],
      ['same', 'INDEX', ['b', undefined], false],
      ['other', 'UNIQUE', ['b'], true],
    ],
  );
  assert.deepEqual(
    table.foreignKeys.map((key) => [namesOf(key.columns), key.parentColumns, key.onDelete, key.onUpdate, key.deferred]),
    [
      [['a'], undefined, 'NoAction', 'NoAction', false],
      [['b'], ['x'], 'SetNull', 'NoAction', true],
      [['b', 'a'], ['y', 'z'], 'NoAction', 'Cascade', false],
    ],
  );
  assert.deepEqual([table.autoIncrement, table.resolutions.has('Replace')], [true, true]);
});

test("a function that only the shard's SQLite has does not keep the client from reading a table", () => {
  const table = tableOf('CREATE TABLE t (a CHECK (newer(a)), b AS (newest(a)))', 'CREATE INDEX i ON t (later(a))');
  assert.deepEqual(namesOf(table.stored), ['a']);
});

test('a definition that cannot be read leaves nothing behind', () => {
  assert.throws(() => tableOf('CREATE TABLE t (a)', 'CREATE INDEX i ON t (b)'), { code: 'UNSUPPORTED' });
  assert.deepEqual(namesOf(tableOf('CREATE TABLE t (c)').columns), ['c']);
});

test("a parent's foreign keys are found however its name is spelled, without reading unrelated tables", () => {
  const bodies = {
    'É"p': '(a PRIMARY KEY)',
    doubled: '(a REFERENCES "É""P")',
    bracketed: '(a REFERENCES [É"p])',
    unreadable: '(a, a REFERENCES other)',
  };
  const objects = Object.entries(bodies).map(([name, body]) => ({
    type: 'table',
    name,
    table: name,
    sql: `CREATE TABLE [${name}] ${body}`,
  }));
  const schema = new Schema({ ...emptyCatalog(2), objects });
  assert.deepEqual(namesOf(schema.foreignKeysTo(schema.table('É"p')).map(({ child }) => child)), [
    'doubled',
    'bracketed',
  ]);
});
