import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { formatted } from '#src/tools/transfer/formats.js';
import { sprintdb, startSprintdb } from '../support/command-line.js';
import { runInShell as run } from './shell-support.js';
import { newPath, openEmpty, rowsOf } from './support.js';

test('a script has statements over several lines, transactions and commands', async (t) => {
  const output = await run(
    await openEmpty(t, 2),
    `CREATE TABLE t (id INTEGER PRIMARY KEY, name);
BEGIN; PARTITION TABLE t ON (id);
.tables
INSERT INTO t VALUES (1, '日本'), (20, 'a;
.quit'); COMMIT;
BEGIN; DELETE FROM t; ROLLBACK; -- none of that
.schema T
SELECT name, id FROM t ORDER BY id;
.mode csv
SELECT NULL AS a, '' AS b, x'0f' AS c;
.quit
nonsense;`,
  );
  assert.equal(
    output,
    `name  placement
----  -----------------
t     partitioned on id
(1 row)
CREATE TABLE t (id INTEGER PRIMARY KEY, name);
PARTITION TABLE "t" ON ("id");
name       id
---------  --
日本        1
a;\\n.quit  20
(2 rows)
a,b,c
,"",x'0f'
`,
  );
});

test('a comment ends with its line, whatever ends the lines', async (t) => {
  const db = await openEmpty(t);
  for (const end of ['\n', '\r\n', '\r'])
    assert.equal(await run(db, ['-- first', '.mode csv', 'SELECT 1 AS a;', ''].join(end)), 'a\n1\n');
});

test('a script stops at its first error, and names the line', async (t) => {
  const db = await openEmpty(t);
  await assert.rejects(
    run(db, 'CREATE TABLE t (a);\n.help\n\nSELECT\nb FROM t;\nDROP TABLE t;'),
    /Line 4: no such column/,
  );
  await assert.rejects(run(db, 'SELECT 1;\n.nope'), /Line 2: There is no command/);
  await assert.rejects(run(db, 'COMMIT'), /no transaction is active/);
  await assert.rejects(run(db, 'BEGIN; SELECT 1'), /ended inside a transaction/);
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM t'), [[0]]);
});

test('a COMMIT that fails says that the transaction is gone', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY, up REFERENCES t DEFERRABLE INITIALLY DEFERRED)');
  await assert.rejects(run(db, 'BEGIN; INSERT INTO t VALUES (1, 1), (2, 9); COMMIT'), {
    code: 'SQLITE_CONSTRAINT_FOREIGNKEY',
    message: /constraint failed.*The whole transaction was rolled back/,
  });
  assert.deepEqual(await rowsOf(db, 'SELECT count(*) FROM t'), [[0]]);
});

test('no statement is dropped in silence: not when the reader has left, nor for a second -c', async () => {
  const target = ['sql', '--data', newPath('d'), '--csv'];
  const unread = startSprintdb(target);
  unread.child.stdout.destroy();
  unread.child.stdin.end(`CREATE TABLE t (a);\n${'INSERT INTO t VALUES (1) RETURNING a;\n'.repeat(20)}`);
  assert.deepEqual([(await unread.ended).status, unread.stderr], [0, '']);
  const twice = await sprintdb([...target, '-c', 'SELECT 1', '--command=DELETE FROM t']);
  assert.equal(twice.status, 1);
  assert.match(twice.stderr, /Give -c once/);
  assert.equal((await sprintdb([...target, '-c', 'SELECT count(*) AS n FROM t'])).stdout, 'n\n20\n');
});

test('no value or name can drive a terminal', () => {
  const nasty = '\x1b[2J\x9b2J\x07\x7f\r\u202e';
  for (const format of ['table', 'json', 'csv']) {
    assert.match(formatted({ columns: [nasty], rows: [[nasty]] }, format), /^[ -~\n]+$/);
  }
  assert.deepEqual(JSON.parse(formatted({ columns: ['a'], rows: [[nasty]] }, 'json')), [{ a: nasty }]);
});

test('no text can run as a formula, and numbers stay numbers', () => {
  const result = { columns: ['=h'], rows: [['=1+1'], [' @x'], ['-2'], ['+a'], ['a;=b'], [-2], [2n ** 63n - 1n]] };
  assert.equal(formatted(result, 'csv'), `'=h\n'=1+1\n' @x\n'-2\n'+a\n"a;=b"\n-2\n9223372036854775807\n`);
  assert.match(formatted(result, 'raw-csv'), /^=h\n=1\+1\n/);
});

test('the commands move rows from a pipe through a backup to a query', async () => {
  const [first, second, backup] = [newPath('d'), newPath('d'), newPath('backup')];
  const missing = await sprintdb(['backup', backup, '--data', first]);
  assert.deepEqual([missing.status, existsSync(first)], [1, false]);

  const importing = startSprintdb(['import', '-', '--table', 't', '--data', first, '--shards', '2', '--json']);
  importing.child.stdin.end('id,name\n1,Al\n2,Bo\n');
  assert.equal(JSON.parse((await importing.ended).stdout).rows, 2);
  const backingUp = startSprintdb(['backup', '-', '--data', first]);
  backingUp.child.stdout.setEncoding('latin1');
  assert.match((await backingUp.ended).stderr, /Backed up 2 rows/);
  writeFileSync(backup, backingUp.stdout, 'latin1');
  assert.match((await sprintdb(['restore', backup, '--data', second])).stdout, /Restored 2 rows of 1 table/);
  const { stdout } = await sprintdb(['sql', '--data', second, '--json', '-c', 'SELECT name FROM t WHERE id = 2']);
  assert.deepEqual(JSON.parse(stdout), [{ name: 'Bo' }]);

  const piped = startSprintdb(['sql', '--data', second]);
  piped.child.stdin.end('SELECT 1;\nSELECT * FROM nowhere;\n');
  const { status, stderr } = await piped.ended;
  assert.deepEqual([status, stderr], [1, 'sprintdb: Line 2: no such table: nowhere\n']);
});
