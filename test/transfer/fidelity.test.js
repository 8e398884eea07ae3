// What an import rewrites or warns of, and the forms that an export can take.

import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { exportFile } from '#src/tools/transfer/export/export.js';
import { everythingIn, fileOf, importInto, newJob, newPath, openEmpty, rowsOf, sqliteFileOf } from './support.js';

const QUOTING = {
  task: `CREATE TABLE task ("id" INTEGER PRIMARY KEY, "state" DEFAULT "new" CHECK ("state" IN ("new", "it's ""done""")),
    label AS ("state" || "!") STORED)`,
  log: 'CREATE TABLE log ("note")',
  fresh: 'CREATE INDEX fresh ON task ("state") WHERE "state" = "new"',
  questions: 'CREATE VIEW questions AS SELECT "id", "kind" || "?" AS asked FROM kinds',
  kinds: 'CREATE VIEW kinds AS SELECT "id", "a" AS kind FROM task, (SELECT "a" UNION SELECT "b") WHERE "state" = "new"',
  through: 'CREATE TRIGGER through INSTEAD OF INSERT ON kinds BEGIN INSERT INTO log ("note") VALUES ("note"); END',
  logged: `CREATE TRIGGER logged AFTER UPDATE OF state ON task WHEN new."state" <> "new" BEGIN
    INSERT INTO kinds (kind) VALUES ("id"); UPDATE log SET "note" = "note" || "state";
    SELECT RAISE(ABORT, "too late") WHERE old.id = 2; END`,
};
const scriptOf = (...names) => names.map((name) => `${QUOTING[name]};\n`).join('');
const DUMP = scriptOf(...Object.keys(QUOTING));

/** Our SQLite reads such a schema, but would not create it. */
function withSchemaEdited(script, definitions) {
  const path = sqliteFileOf(script);
  const sqlite = new Sqlite(path).unsafeMode(true).exec('PRAGMA writable_schema = ON');
  for (const [name, sql] of Object.entries(definitions)) {
    sqlite.prepare('UPDATE sqlite_schema SET sql = ? WHERE name = ?').run(sql, name);
  }
  sqlite.close();
  return path;
}

const QUOTING_SOURCES = {
  'a SQLite file': () =>
    withSchemaEdited(
      `CREATE TABLE task (id INTEGER PRIMARY KEY, state, label AS (state || '!') STORED);
       CREATE INDEX fresh ON task (state) WHERE state = 'new'; INSERT INTO task VALUES (1, 'new'), (2, 'new');
       ${scriptOf('log', 'questions', 'kinds', 'through', 'logged')}`,
      QUOTING,
    ),
  'a dump': () => fileOf(`${DUMP} INSERT INTO task SELECT 1, "new"; INSERT INTO "task" VALUES (2, "new");`),
  'a script that uses its views': () =>
    fileOf(`${DUMP} INSERT INTO task (id) VALUES (1); INSERT INTO task (id) SELECT max(id) + 1 FROM questions;`),
  'a script that runs in the database': async (db) => {
    await db.exec('CREATE TABLE old (a)');
    const schema = scriptOf('task', 'log', 'fresh', 'kinds', 'questions', 'through', 'logged');
    return fileOf(`DROP TABLE old; ${schema} INSERT INTO task (id) VALUES (1), (2)`);
  },
};

for (const [source, make] of Object.entries(QUOTING_SOURCES)) {
  test(`double-quoted strings in ${source} mean what they do in stock SQLite`, async (t) => {
    const db = await openEmpty(t);
    assert.match((await importInto(db, await make(db))).notes.join(), /double quotes/);
    assert.deepEqual(await rowsOf(db, 'SELECT asked FROM questions WHERE id = 1 ORDER BY 1'), [['a?'], ['b?']]);
    const finish = (id) => db.query('UPDATE task SET state = ? WHERE id = ?', [`it's "done"`, id]);
    await finish(1);
    assert.deepEqual(await rowsOf(db, 'SELECT label, note FROM task, log WHERE id = 1'), [
      [`it's "done"!`, 'notestate'],
    ]);
    await assert.rejects(finish(2), /too late/);
    await assert.rejects(db.query("INSERT INTO task VALUES (3, 'state')"), { code: 'SQLITE_CONSTRAINT_CHECK' });
  });
}

test('double-quoted strings that differ in case stay different', async (t) => {
  const db = await openEmpty(t);
  await importInto(db, fileOf(`CREATE VIEW v AS SELECT "Yes" WHERE 'yes' = "yes"`));
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM v'), [['Yes']]);
});

test("a script's no-break space is named as the cause of its error", async (t) => {
  await assert.rejects(importInto(await openEmpty(t), fileOf('CREATE\u00a0TABLE t (a)')), /Line 1, .* no-break space/);
});

test('a note tells of a stored generated column that comes out differently', async (t) => {
  const definition = (factor) =>
    `CREATE TABLE t (a, same TEXT AS (a + 1) STORED, total REAL AS (a * ${factor}) STORED)`;
  const path = withSchemaEdited(`${definition(2)}; INSERT INTO t VALUES (0), (5)`, { t: definition(3) });
  assert.deepEqual((await importInto(await openEmpty(t), path)).notes, [
    'The generated column t.total is computed anew, and differs from the file in 1 row: 10.0 becomes 15.0.',
  ]);
});

test("notes tell of a CSV's numbers that become one or stay text, and of dates that SQLite cannot read", async (t) => {
  const db = await openEmpty(t);
  let tables = 0;
  const notesOf = async (...values) => {
    const csv = fileOf(`id;v\n${values.map((value, id) => `${id};${value}\n`).join('')}`);
    return (await importInto(db, csv, { table: `t${tables++}` })).notes.slice(0, -1).join();
  };
  assert.match(await notesOf('1.1', '1.9', '1.10'), /"1.10" on line 4 and "1.1" on line 2 become the same number/);
  assert.match(await notesOf('1,10', '1,1'), /same number/);
  assert.equal(await notesOf('1.10', '2.5', '1.10'), '');
  for (const date of ['31/01/2024', '1/31/24 1:05 PM', '31.01.2024', '2024/01/31', '2024-1-5', '31-Jan-24']) {
    assert.match(await notesOf('2024-01-30', date), /Line 3: .* date functions cannot read/, date);
  }
  assert.equal(await notesOf('2024-01-31', '2024-01-31T13:45:00.5Z', '2024-01-31 13:45+01:00'), '');
  assert.match(await notesOf('$5.50', '7 €', '12%'), /Line 2: "\$5.50" in column v is kept as text/);
  assert.equal(await notesOf('1.2.10', '10.4.1'), '');
});

test('a name that a header repeats gets a number, in a new table and again in that table', async (t) => {
  const db = await openEmpty(t);
  const csv = fileOf('tel,Tel,tel_2,tel\na,b,c,d\n');
  assert.match(
    (await importInto(db, csv, { table: 't' })).notes[0],
    /repeats "Tel", so field 2 goes into the column Tel_3/,
  );
  await importInto(db, csv, { table: 't' });
  const row = { tel: 'a', Tel_3: 'b', tel_2: 'c', tel_4: 'd' };
  assert.deepEqual((await db.query('SELECT * FROM t')).rows, [row, row]);
});

test('an export takes the form that its name promises', async (t) => {
  const source = sqliteFileOf(`PRAGMA user_version = 7;
    CREATE TABLE person (id INTEGER PRIMARY KEY AUTOINCREMENT, name, loud AS (upper(name)) STORED);
    CREATE TABLE "o'dd" (value); CREATE INDEX by_value ON "o'dd" (value);
    CREATE VIRTUAL TABLE notes USING fts5(text, content = ''); CREATE VIRTUAL TABLE box USING rtree(id, low, high);
    INSERT INTO person (name) VALUES ('=1+1'), ('a,b'), ('gone'); DELETE FROM person WHERE id = 3;
    INSERT INTO "o'dd" (rowid, value) VALUES (-4, 5.0), (7, 0.1 + 0.2), (8, x'00'), (9, 9e999), (10, NULL),
      (11, 'a' || char(0, 39)), (12, ''';' || char(10) || '--'), (13, -9223372036854775808), (14, char(13, 10));
    INSERT INTO notes (rowid, text) VALUES (5, 'dogs'); INSERT INTO box VALUES (1, 2, 3);
    CREATE VIEW names AS SELECT name FROM person;
    CREATE TRIGGER doubled AFTER INSERT ON person BEGIN INSERT INTO "o'dd" VALUES (1); END;`);
  const db = await openEmpty(t);
  await importInto(db, source);
  const exported = async (extension, options) => {
    const path = newPath(extension);
    await exportFile(db, path, newJob(), options);
    return path;
  };
  const script = readFileSync(await exported('sql'), 'utf8');
  assert.deepEqual(everythingIn(sqliteFileOf(script)), everythingIn(source));
  assert.equal(readFileSync(await exported('CSV', { table: 'Names' }), 'utf8'), `name\n'=1+1\n"a,b"\n`);
  for (const [extension, options, cause] of [
    ['csv', {}, /Name one with --table/],
    ['csv', { table: 'nobody' }, /no such table: nobody/],
    ['db', { table: 'person' }, /ends in \.csv/],
    ['json', {}, /cannot be a \.json file/],
  ]) {
    const path = newPath(extension);
    await assert.rejects(exportFile(db, path, newJob(), options), cause);
    assert.ok(!existsSync(path));
  }
});
