import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { statementOf } from '#src/sql/syntax/statement.js';
import { withConnectionState } from '#src/sql/syntax/substitution.js';

test("result columns keep SQLite's names when calls such as changes() become parameters", (t) => {
  const sqlite = new Sqlite(':memory:');
  t.after(() => sqlite.close());
  sqlite.exec('CREATE TABLE t (changes)');
  const namesOf = (sql) => Array.from(sqlite.prepare(sql).columns(), ({ name }) => name);
  for (const sql of [
    'SELECT changes() /* rows */, :a + 1, changes, total_changes() AS total FROM t',
    'SELECT * FROM (SELECT (SELECT last_insert_rowid()), ?)',
    'SELECT changes() -- rows',
    'DELETE FROM t RETURNING changes(), changes + 1',
  ]) {
    assert.deepEqual(namesOf(withConnectionState(statementOf(sql))), namesOf(sql), sql);
  }
});
