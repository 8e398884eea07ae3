// The cost of DDL must not grow with the number of tables. These tests count rows, since they may not measure time.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { temporaryFolder } from '../support/temporary-folder.js';

const TABLES = 100;

/** Counts the rows that all SQLite connections of this thread hand to JavaScript. */
function countRowsRead(t) {
  const sqlite = new Sqlite(':memory:');
  const { mock } = t.mock.method(Object.getPrototypeOf(sqlite.prepare('SELECT 1')), 'all');
  sqlite.close();
  return () => {
    const rows = mock.calls.reduce((sum, { result }) => sum + (result?.length ?? 0), 0);
    mock.resetCalls();
    return rows;
  };
}

test('creating a table, and replaying that, reads no more for the tables that are there already', async (t) => {
  const folder = temporaryFolder();
  const rowsRead = countRowsRead(t);
  const created = await open(folder, { shards: 2 });
  const costs = [];
  for (let index = 0; index < TABLES; index++) {
    rowsRead();
    await created.query(`CREATE TABLE table${index} (id INTEGER PRIMARY KEY, name TEXT UNIQUE)`);
    costs.push(rowsRead());
  }
  await created.close();
  const [early, late] = [costs[5], costs.at(-1)];
  assert.ok(early > 0 && late <= early, `The sixth table read ${early} rows, and the last ${late}.`);

  const db = await open(folder);
  t.after(() => db.close());
  const replayed = rowsRead();
  assert.ok(replayed > 0 && replayed <= 2 * TABLES * early, `Reopening read ${replayed} rows.`);
});
