// What the shell does for a user at a terminal: completion and history.

import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { complete } from '#src/tools/shell/completion.js';
import { History } from '#src/tools/shell/history.js';
import { eventually } from '../support/eventually.js';
import { shellOn } from './shell-support.js';
import { newPath, openEmpty, rowsOf } from './support.js';

test('completion offers what fits the place in the statement', async (t) => {
  const db = await openEmpty(t);
  await db.exec(`CREATE TABLE Account (id, balance, "order"); CREATE TABLE bank (bic, "b\x1b[2J");
    CREATE TABLE "my table" (x); CREATE TABLE "My other" (x); CREATE VIEW accounts AS SELECT 1`);
  const catalog = await shellOn(db).shell.recentCatalog();
  const cases = {
    '.t|': ['.tables', '.timer'],
    '.timer o|': ['on', 'off'],
    '.dump b|': ['bank'],
    'SELECT 1; sel|': ['select'],
    'SELECT 1 FRO|': ['FROM'],
    'SELECT * FROM b|': ['bank'],
    'SELECT * FROM aCC|': ['aCCount', 'aCCounts'],
    'SELECT * FROM my|': ['"my other"', '"my table"'],
    'SELECT * FROM "my t|': ['"my table"'],
    'SELECT b|': ['balance', 'bic', 'bank'],
    'SELECT b| FROM account': ['balance', 'bank'],
    'SELECT * FROM account\nWHERE ord|': ['"order"'],
    'SELECT * FROM account, bank WHERE bank.|': ['bic'],
    'SELECT * FROM account a WHERE a.b|': ['balance'],
    "SELECT 'b|": [],
    'SELECT 1 -- b|': [],
  };
  for (const [text, expected] of Object.entries(cases))
    assert.deepEqual(complete(catalog, ...text.split('|'))[0], expected, text);
});

test('completion keeps its last catalog when the database does not answer', async (t) => {
  const db = await openEmpty(t);
  await db.exec('CREATE TABLE t (a)');
  const { shell } = shellOn(db);
  const catalog = await shell.recentCatalog();
  await db.close();
  assert.equal(await shell.recentCatalog(), catalog);
});

test('a statement of several lines means the same when it is recalled', async (t) => {
  const db = await openEmpty(t);
  const path = newPath('history');
  for (const statement of [
    "SELECT 1 -- it's one\n  + 2, '--' AS \"--\";",
    "-- first\nSELECT 5 -\n-1 /* a\n'b */, 'two\n  lines, it''s\n' COLLATE nocase;",
  ]) {
    const history = new History(path);
    for (const line of statement.split('\n')) history.addLine(line);
    history.finish();
    const [recalled] = new History(path).terminalOptions.history;
    assert.deepEqual(await rowsOf(db, recalled), await rowsOf(db, statement));
  }
  assert.equal(new History(path).terminalOptions.history.length, 2);
});

const ENDLESS = 'WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n;';
const hasScript = /util-linux/.test(spawnSync('script', ['--version']).stdout);

test('in a terminal, Tab completes a name, the up arrow recalls a whole statement, and Ctrl-C cancels one', {
  skip: !hasScript && "util-linux's script is not on the PATH",
}, async (t) => {
  const env = {
    ...process.env,
    TERM: 'xterm',
    NODE: process.execPath,
    MAIN: fileURLToPath(import.meta.resolve('#src/cli/main.js')),
    DATA: newPath('d'),
    SPRINTDB_HISTORY: newPath('history'),
  };
  const child = spawn('script', ['-qec', '"$NODE" "$MAIN" sql --data "$DATA"', '/dev/null'], { env });
  t.after(() => child.kill());
  let screen = '';
  child.stdout.setEncoding('utf8').on('data', (text) => (screen += text));
  const type = (keys, answer) => {
    screen = '';
    child.stdin.write(keys);
    return eventually(() => answer.test(screen));
  };
  await type('', /sprintdb> /);
  await type('CREATE TABLE account (balance);\rINSERT INTO account\rVALUES (21);\r', /1 row changed.*sprintdb> /s);
  await type('\x1b[A', /INSERT INTO account VALUES \(21\);/);
  await type('\r', /1 row changed.*sprintdb> /s);
  await type('SELECT sum(bal\t', /balance/);
  await type(')\r', /\.\.\.> /);
  await type('FROM acc\t', /account/);
  await type(';\r', /42.*sprintdb> /s);
  await type(`BEGIN;\rDELETE FROM account;\r`, /2 rows changed.*sprintdb\*> /s);
  await type(`${ENDLESS}\r`, /FROM n;/);
  await type('\x03', /CANCELLED.*sprintdb\*> /s);
  await type('ROLLBACK;\r', /sprintdb> /);
  await type('SELECT sum(balance) FROM account;\r', /42.*sprintdb> /s);
  child.stdin.write('.quit\r');
  assert.deepEqual(await once(child, 'close'), [0, null]);
  assert.match(
    readFileSync(env.SPRINTDB_HISTORY, 'utf8'),
    /^CREATE TABLE account \(balance\);\nINSERT INTO account VALUES \(21\);\nSELECT sum\(balance\) FROM account;\nBEGIN;\n.*\.quit\n$/s,
  );
});
