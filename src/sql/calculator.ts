// A SQLite without tables, for the questions that only SQLite can answer: what a constant expression is worth, how
// a value converts, and which functions exist. One connection serves the whole process, and opens at its first use.

import Sqlite from 'better-sqlite3';
import { loadSqlite } from '../runtime/sqlite-binary.js';

let calculator: Sqlite.Database | undefined;

/** Prepares a query of one column. Its integers are bigints. */
export function calculation(sql: string): Sqlite.Statement {
  loadSqlite();
  calculator ??= new Sqlite(':memory:');
  return calculator.prepare(sql).pluck().safeIntegers();
}
