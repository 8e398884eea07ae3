import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { placementIn } from '#src/sql/catalog/placement-statement.js';
import { parseStatement } from '#src/sql/syntax/parse.js';
import { ScriptReader, splitScript } from '#src/sql/syntax/script.js';
import { tokensOf } from '#src/sql/syntax/tokens.js';

function errorOf(attempt) {
  try {
    attempt();
    return undefined;
  } catch (error) {
    return error.message;
  }
}

test('the parser accepts what SQLite does, and words a syntax error as it does', () => {
  const plain = new Sqlite(':memory:').exec('CREATE TABLE t (window, over, filter)');
  for (const sql of [
    'SELECT 1_000, 0x1_F, .5e1',
    'SELECT window, over, filter FROM t window',
    'SELECT count(*) FILTER (WHERE over) OVER over FROM t WINDOW over AS ()',
    'SELECT count(*) OVER filter FROM t WINDOW filter AS ()',
    'SELECT count(*) over FROM t',
    'DELETE FROM t RETURNING * ORDER BY over LIMIT 1 OFFSET 2',
    'WITH c AS (SELECT 1 LIMIT 1) UPDATE t SET over = 1 LIMIT 1;',
    'SELECT * FORM t',
    'SELECT (1',
    "SELECT 'open",
    'SELECT 1 ^ 2',
    'DELETE FROM t LIMIT',
  ]) {
    assert.equal(
      errorOf(() => parseStatement(sql)),
      errorOf(() => plain.prepare(sql)),
      sql,
    );
  }
});

test('a script is cut at no semicolon of a string, name, comment or trigger', () => {
  const statements = [
    `SELECT ';', "a;b", [c;d], \`e;f\` /* ; */`,
    'CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; SELECT 3; END',
    '-- ;\nSELECT 4',
  ];
  assert.deepEqual(splitScript(`;${statements.join(';;\n')}; -- the end`), statements);
  assert.deepEqual(new ScriptReader().add("SELECT 1; SELECT ';"), [{ preamble: '', sql: 'SELECT 1', line: 1 }]);
});

test('a placement takes names as SQLite does, and a mistake in it is answered with its form', () => {
  assert.deepEqual(placementIn(tokensOf('partition table main."a ""b""" on ([c d]);')), {
    table: 'a "b"',
    placement: { type: 'partitioned', column: 'c d' },
  });
  for (const sql of [
    'PARTITION TABLE t ON (a, b)',
    'PARTITION TABLE t BY (a)',
    'PARTITION t',
    'PARTITION TABLE t ON (1)',
  ]) {
    assert.throws(() => placementIn(tokensOf(sql)), { message: /Write PARTITION TABLE name ON \(column\)/ }, sql);
  }
});
