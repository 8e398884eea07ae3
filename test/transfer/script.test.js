import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { test } from 'node:test';
import { ScriptReader } from '#src/sql/syntax/script.js';
import { fileOf, importInto, newPath, openEmpty, rowsOf } from './support.js';

/** As the sqlite3 shell writes it. */
const DUMP = `PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE child (parent REFERENCES parent, note);
INSERT INTO child VALUES(1,replace('a;\\nb','\\n',char(10)));
INSERT INTO child VALUES(99,'é');
CREATE TABLE parent (id INTEGER PRIMARY KEY AUTOINCREMENT);
INSERT INTO parent VALUES(1);
PRAGMA writable_schema=ON;
INSERT INTO sqlite_schema(type,name,tbl_name,rootpage,sql)VALUES('table','f','f',0,'CREATE VIRTUAL TABLE f USING fts5(a)');
CREATE TABLE IF NOT EXISTS 'f_data'(id INTEGER PRIMARY KEY, block BLOB);
INSERT INTO f_data VALUES(1,X'0101');
INSERT INTO f_data VALUES(10,X'000000000101010001010101');
INSERT INTO f_data VALUES(137438953473,X'0000000b0330686901020204');
CREATE TABLE IF NOT EXISTS 'f_idx'(segid, term, pgno, PRIMARY KEY(segid, term)) WITHOUT ROWID;
INSERT INTO f_idx VALUES(1,X'',2);
CREATE TABLE IF NOT EXISTS 'f_content'(id INTEGER PRIMARY KEY, c0);
INSERT INTO f_content VALUES(1,'hi');
CREATE TABLE IF NOT EXISTS 'f_docsize'(id INTEGER PRIMARY KEY, sz BLOB);
INSERT INTO f_docsize VALUES(1,X'01');
CREATE TABLE IF NOT EXISTS 'f_config'(k PRIMARY KEY, v) WITHOUT ROWID;
INSERT INTO f_config VALUES('version',4);
ANALYZE sqlite_schema;
INSERT INTO sqlite_stat1 VALUES('parent',NULL,'1');
DELETE FROM sqlite_sequence;
INSERT INTO sqlite_sequence VALUES('parent',41);
-- It's a comment; with a semicolon
CREATE TRIGGER noted AFTER INSERT ON parent BEGIN INSERT INTO child VALUES (new.id, 'new'); END;
CREATE VIEW notes AS SELECT note FROM child;
PRAGMA writable_schema=OFF;
COMMIT;
`;

for (const [name, content, options] of [
  ['as it is written', DUMP],
  ['in UTF-16 with Windows line ends', Buffer.from(`\ufeff${DUMP.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['with a byte-order mark and old Mac line ends', `\ufeff${DUMP.replaceAll('\n', '\r')}`],
  ['in a code page that is named', Buffer.from(DUMP, 'latin1'), { encoding: 'windows-1252' }],
]) {
  test(`a dump imports ${name}`, async (t) => {
    const db = await openEmpty(t);
    const { notes } = await importInto(db, fileOf(content), options);
    assert.match(notes.join(), /child has 1 row whose parent/);
    assert.equal((await db.query('INSERT INTO parent DEFAULT VALUES')).lastInsertRowid, 42);
    assert.deepEqual(await rowsOf(db, 'SELECT * FROM notes'), [['a;\nb'], ['é'], ['new']]);
    assert.deepEqual(await rowsOf(db, "SELECT a FROM f('hi')"), [['hi']]);
  });
}

test('a carriage return in a value is kept, also in a script of one line', async (t) => {
  const db = await openEmpty(t);
  await importInto(db, fileOf(`/* It's */ CREATE TABLE t ("a'"); INSERT INTO t VALUES ('it''s\rb');`));
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM t'), [["it's\rb"]]);
});

test('a wrong script is refused with its line, and changes nothing', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE kept (a UNIQUE); INSERT INTO kept VALUES (1)');
  const other = newPath('db');
  for (const [content, cause] of [
    ['CREATE TABLE t (a);\n/* two\nlines */\n\nINSERT INTO t VALUES (1, 2);', /Line 5: table t has 1 columns/],
    ["CREATE TABLE t (a);\nINSERT INTO t VALUES ('cut", /Line 2: unrecognized token/],
    [DUMP.slice(0, DUMP.indexOf('CREATE TABLE parent')), /Line 2: this BEGIN has no COMMIT/],
    [DUMP.replace('COMMIT;', 'ROLLBACK; -- due to errors'), /Line 30: the script rolls back/],
    [Buffer.from(DUMP, 'latin1'), /Line 5: .* not UTF-8.*--encoding/],
    ['CREATE TABLE t (a);\n.mode csv\n', /Line 2: ".mode csv" is a command of the sqlite3 shell/],
    [`ATTACH '${other}' AS other;`, /Line 1: ATTACH/],
    ['CREATE TABLE t (a);\nPARTITION TABLE t ON (b);', /Line 2: no such column/],
    ['CREATE TABLE t (a, b UNIQUE); PARTITION TABLE t ON (a);\nINSERT INTO t VALUES (1, 0), (2, 0);', /Line 2: UNIQUE/],
    ['CREATE TABLE t (a);\nCREATE TABLE kept (a);', /Line 2: table kept already exists/],
    ['INSERT INTO kept VALUES (2);\nINSERT INTO kept VALUES (1);', /Line 2: UNIQUE/],
    ['CREATE TABLE t (a);\n\0INSERT INTO t VALUES (1);', /Line 2: .* NUL/],
    ['CREATE TABLE t (a); /* whole */\n/* cut', /Line 2: the comment is never closed/],
    ['-- nothing\n', /no statement/],
  ]) {
    await assert.rejects(importInto(db, fileOf(content)), cause);
  }
  assert.deepEqual(await rowsOf(db, "SELECT name, a FROM sqlite_schema, kept WHERE type = 'table'"), [['kept', 1]]);
  await importInto(db, fileOf(`CREATE TABLE t (a); VACUUM INTO '${other}'`));
  assert.ok(!existsSync(other));
});

test('a script can place its tables, and add to or replace those that exist', async (t) => {
  const db = await openEmpty(t, 2);
  const script = fileOf(`DROP TABLE IF EXISTS [T]; CREATE TABLE t (id INTEGER PRIMARY KEY); PARTITION TABLE t ON (id);
    INSERT INTO t VALUES (1), (2)`);
  await importInto(db, script);
  assert.equal(await db.locate('t', 1), 1);
  await importInto(db, fileOf('BEGIN; INSERT INTO t VALUES (3); COMMIT;'));
  assert.deepEqual(await rowsOf(db, 'SELECT sum(id) FROM t'), [[6]]);
  await importInto(db, script);
  assert.deepEqual(await rowsOf(db, 'SELECT sum(id) FROM t'), [[3]]);
});

test('statements and their lines do not depend on where the text is cut', () => {
  const text = `${DUMP}/* ; */ ;\nSELECT 1`.replaceAll('\n', '\r\n');
  const read = (size) => {
    const reader = new ScriptReader();
    const pieces = text.match(new RegExp(`.{1,${size}}`, 'gs'));
    return [...pieces.flatMap((piece) => reader.add(piece)), ...reader.end()];
  };
  const whole = read(text.length);
  assert.deepEqual([whole.length, whole.at(-1)], [30, { preamble: '\r\n', sql: 'SELECT 1', line: 32 }]);
  for (const size of [1, 2, 7, 50]) assert.deepEqual(read(size), whole);
});
