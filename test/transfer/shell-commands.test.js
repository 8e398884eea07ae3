import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { JsonDocument, Printer } from '#src/tools/shell/printer.js';
import { Shell } from '#src/tools/shell/shell.js';
import { sprintdb } from '../support/command-line.js';
import { runInShell, shellOn } from './shell-support.js';
import { fileOf, importInto, newPath, openEmpty, rowsOf } from './support.js';

const SHOP = `
CREATE TABLE sale (k TEXT PRIMARY KEY, buyer REFERENCES person, note);
CREATE TABLE person (id INTEGER PRIMARY KEY AUTOINCREMENT, email UNIQUE);
CREATE TABLE log (id INTEGER PRIMARY KEY AUTOINCREMENT, what);
CREATE INDEX by_note ON sale (lower(note), buyer) WHERE buyer > 1;
CREATE VIEW emails AS SELECT email FROM person;
CREATE TRIGGER logged AFTER INSERT ON person BEGIN INSERT INTO log (what) VALUES (new.email); END;
PARTITION TABLE person ON (id); PARTITION TABLE sale ON (k); REPLICATE TABLE log;
PRAGMA user_version = 7;
INSERT INTO person VALUES (1, 'a'), (2, 'b'), (9, 'gone'); DELETE FROM person WHERE id = 9;
INSERT INTO sale VALUES ('p', 1, 'it''s;' || char(10) || '.quit' || char(27, 13, 10)), ('q', 2, x'00ff'),
  ('r', 2, 0.1 + 0.2), ('s', NULL, 9223372036854775807);`;

async function openShop(t) {
  const db = await openEmpty(t, 2);
  await db.exec(SHOP);
  return db;
}

/** The dump's statements in sorted order, since the order of rows depends on the number of shards. */
const sortedDumpOf = async (db) => (await runInShell(db, '.dump')).split('\n').sort();

test('.indexes lists keys and indexes, and says which are global', async (t) => {
  const { run } = shellOn(await openShop(t));
  const sale = 'sale,"",k,primary key\nsale,by_note,"(expression), buyer","index, partial"\n';
  assert.equal(await run('.mode csv\n.indexes SALE'), `table,name,columns,kind\n${sale}`);
  assert.match(await run('.indexes'), /^person,"",id,primary key\nperson,"",email,"unique, global"\nsale/m);
  await assert.rejects(run('.indexes nobody'), /no such table: nobody/);
});

test('.timer times each statement, apart from the results', async (t) => {
  const { run, notes } = shellOn(await openEmpty(t));
  assert.equal(
    await run('.mode csv\n.timer on\nSELECT 1 a; SELECT 2 a;\n.timer off\nSELECT 3 a'),
    'a\n1\na\n2\na\n3\n',
  );
  assert.match(notes.join(';'), /^Time: [\d,.]+ ms;Time: [\d,.]+ ms$/);
  await assert.rejects(run('.timer'), /takes on or off/);
});

test('a dump brings back every value and placement, by .read and by import', async (t) => {
  const db = await openShop(t);
  const dump = fileOf(await runInShell(db, '.dump'));
  const [read, imported] = [await openEmpty(t, 3), await openEmpty(t, 3)];
  await runInShell(read, `.read '${dump}'`);
  await importInto(imported, dump);
  for (const copy of [read, imported]) {
    assert.deepEqual(await sortedDumpOf(copy), await sortedDumpOf(db));
    for (const sql of ['SELECT * FROM sale ORDER BY k', 'SELECT * FROM log', 'PRAGMA user_version'])
      assert.deepEqual(await rowsOf(copy, sql), await rowsOf(db, sql));
    assert.equal(await runInShell(copy, '.tables'), await runInShell(db, '.tables'));
  }
  await assert.rejects(runInShell(read, `.read ${dump}`), /already exists/);
  assert.deepEqual(await rowsOf(read, 'PRAGMA foreign_keys'), [[1]]);
});

test('a dump of one table touches nothing else, and one of a full-text table says how to load it', async (t) => {
  const db = await openShop(t);
  await db.exec("CREATE VIRTUAL TABLE docs USING fts5(body); INSERT INTO docs VALUES ('hello')");
  const { run, notes } = shellOn(db);
  const log = await run('.dump LOG');
  assert.doesNotMatch(log, /person|sale|docs|user_version/);
  assert.match(log, /DELETE FROM sqlite_sequence WHERE name = 'log';.*REPLICATE TABLE "log"/s);
  assert.deepEqual(notes, []);

  const copy = await openEmpty(t);
  await importInto(copy, fileOf(await run('.dump docs')));
  assert.deepEqual(await rowsOf(copy, "SELECT body FROM docs('hello')"), [['hello']]);
  assert.match(notes[0], /load it with sprintdb import/);
  await assert.rejects(run('.dump nobody'), /no such table: nobody/);
  await assert.rejects(run('BEGIN;\n.dump'), /inside a transaction/);
});

test('a dump cannot drive a terminal, and is one result in JSON', async (t) => {
  const db = await openEmpty(t);
  await db.exec(`CREATE TABLE t ("\x1b[2J"); INSERT INTO t VALUES ('\x07')`);
  assert.match(await shellOn(db, { isTerminal: true }).run('.dump'), /^[ -~\n]+$/);
  const document = new JsonDocument();
  await new Shell(db, document, { transactionMs: 120_000 }).run('.dump');
  let json = '';
  await document.writeTo((text) => (json += text));
  const statements = JSON.parse(json).map(({ sql }) => `${sql}\n`);
  assert.equal(statements.join(''), await runInShell(db, '.dump'));
});

test('.read names the file and the line of an error, and rolls back only what the file began', async (t) => {
  const db = await openEmpty(t);
  const { shell, run } = shellOn(db);
  const inner = fileOf('\ufeffINSERT INTO t VALUES (1);\r\nBEGIN; INSERT INTO t VALUES (2);\r\nSELECT b;');
  const outer = fileOf(`CREATE TABLE t (a);\n.read ${inner}\nINSERT INTO t VALUES (3);`);
  await assert.rejects(run(`.read ${outer}`), {
    message: `Line 1: ${outer}: Line 2: ${inner}: Line 3: no such column: b`,
  });
  assert.deepEqual([shell.inTransaction, await rowsOf(db, 'SELECT a FROM t')], [false, [[1]]]);

  const loop = newPath('sql');
  writeFileSync(loop, `.read ${loop}`);
  await shell.run('BEGIN');
  for (const [path, message] of [
    [loop, /nested 16 deep/],
    [newPath('sql'), /cannot be read \(ENOENT\)/],
    ['.', /cannot be read \(EISDIR\)/],
    [fileOf(Buffer.from([0x27, 0xe9, 0x27])), /not UTF-8/],
    ['', /takes the name of a file/],
  ]) {
    await assert.rejects(shell.run(`.read ${path}`), { name: 'SprintError', message });
  }
  assert.ok(shell.inTransaction);
});

test('a script as one transaction commits whole or not at all, whatever transactions it has itself', async (t) => {
  const db = await openShop(t);
  const whole = (script) => {
    const { shell, run } = shellOn(db);
    return shell.asOneTransaction(() => run(script));
  };
  const start = `CREATE TABLE t (a);
    BEGIN; INSERT INTO person VALUES (3, 'c'), (4, 'd'); COMMIT;
    BEGIN; DELETE FROM sale; ROLLBACK;`;
  const before = await sortedDumpOf(db);
  for (const [end, message] of [
    ['SELECT b', /Line 3: no such column: b\. The whole transaction was rolled back/],
    ['COMMIT', /no transaction is active/],
    ['BEGIN', /ended inside a transaction/],
    ["PRAGMA defer_foreign_keys = ON; INSERT INTO sale VALUES ('z', 99, 0)", /constraint failed.*rolled back/],
  ]) {
    await assert.rejects(whole(start + end), message);
  }
  assert.deepEqual(await sortedDumpOf(db), before);
  await whole(start);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*), (SELECT count(*) FROM sale) FROM person'), [[4, 4]]);
});

test('--single-transaction leaves nothing of a script that fails', async () => {
  const target = ['sql', '--data', newPath('d'), '--csv', '--single-transaction', '-c'];
  assert.equal((await sprintdb([...target, 'CREATE TABLE t (a); SELECT b'])).status, 1);
  assert.equal((await sprintdb([...target, 'CREATE TABLE t (a); SELECT * FROM t'])).stdout, 'a\n');
});

test('a cancellation stops .read and .dump where they are', async (t) => {
  const db = await openEmpty(t);
  await db.exec(`CREATE TABLE t (a); CREATE TABLE big AS
    WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 300) SELECT zeroblob(1000) FROM n`);
  let output = '';
  const cancelAtOutput = (text) => {
    output += text;
    shell.cancel();
  };
  const shell = new Shell(db, new Printer(cancelAtOutput, 'csv'), { transactionMs: 60_000, note: () => {} });
  for (const [script, line] of [
    ['INSERT INTO t VALUES (1); SELECT 1;\nINSERT INTO t VALUES (2);', 2],
    ['BEGIN; INSERT INTO t VALUES (3);\n.help\nCOMMIT;', 3],
    ['.help\n.quit', 2],
  ]) {
    const path = newPath('script.sql');
    writeFileSync(path, script);
    await assert.rejects(shell.run(`.read ${path}`), { code: 'CANCELLED', message: new RegExp(`Line ${line}:`) });
    shell.resume();
  }
  assert.deepEqual([shell.inTransaction, shell.hasQuit, await rowsOf(db, 'SELECT a FROM t')], [false, false, [[1]]]);
  await assert.rejects(shell.run('.dump'), { code: 'CANCELLED' });
  assert.match(output, /INSERT INTO "big"/);
  assert.doesNotMatch(output, /COMMIT;/);
});
