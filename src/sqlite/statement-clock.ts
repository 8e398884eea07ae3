// Makes all the databases that take part in one statement agree on the present. Each would otherwise read its own
// clock, and one UPDATE would store a different 'now' on each shard.
//
// better-sqlite3 cannot set SQLite's clock. Replacing the date functions would slow all their calls for good, and let
// 'now' into indexes. So SQL that has to follow this clock is passed through `rewrite` before SQLite compiles it.

import type { Database, Statement } from 'better-sqlite3';
import { isBytes } from '../runtime/realm.js';
import { calculation } from '../sql/calculator.js';
import type { ExactValue } from '../sql/values.js';
import { DATE_CALL, rewriteDateCalls, TIME_VALUES } from './date-calls.js';

/** The time values that stand for the present. SQLite reads a value only up to its first NUL. */
const PRESENT = /^(?:now|(subsec(?:ond)?))(?:\0|$)/i;
const MAX_STATEMENTS = 64;

/** The built-in functions run on another connection, since this one cannot be used from inside its own call. */
const calculations = new Map<string, Statement>();

export class StatementClock {
  /** The present for rewritten SQL, in milliseconds since 1970. While it is undefined, SQLite's own clock counts. */
  nowMs: number | undefined;
  readonly #sqlite: Database;

  constructor(sqlite: Database) {
    this.#sqlite = sqlite;
    // SQLite calls a deterministic function of constants once for a run of a statement, and not for each row.
    const options = { varargs: true, safeIntegers: true, deterministic: true };
    sqlite.function(DATE_CALL, options, (ownSeconds: number, name: string, ...args: ExactValue[]) =>
      calculate(name, withTime(name, args, this.nowMs ?? Math.round(1000 * ownSeconds))),
    );
  }

  /** Makes a statement, a view, a trigger or a table's defaults follow this clock. Returns `sql` itself if it reads none. */
  rewrite(sql: string): string {
    const indexes = "SELECT sql FROM main.sqlite_schema WHERE type = 'index' AND sql NOT NULL";
    return rewriteDateCalls(sql, () => this.#sqlite.prepare<[], string>(indexes).pluck().all());
  }
}

/** The arguments of a date function, with the given time wherever they ask for the present. */
function withTime(name: string, args: ExactValue[], nowMs: number): ExactValue[] {
  for (const position of TIME_VALUES.get(name) ?? []) {
    const value = position < args.length ? args[position] : 'now';
    const [present, subsecond] = PRESENT.exec(isBytes(value) ? Buffer.from(value).toString() : String(value)) ?? [];
    if (present === undefined) continue;
    args[position] = new Date(nowMs).toISOString();
    if (subsecond === undefined || name === 'timediff') continue;
    // As a time value, 'subsec' also acts as the modifier of that name. The modifier 'auto' has to stay the first.
    args.splice(position + (/^auto$/i.test(String(args[position + 1])) ? 2 : 1), 0, 'subsec');
  }
  return args;
}

function calculate(name: string, args: readonly ExactValue[]): ExactValue {
  const sql = `SELECT ${name}(${args.map(() => '?')})`;
  let statement = calculations.get(sql);
  if (statement === undefined) {
    if (calculations.size >= MAX_STATEMENTS) calculations.clear();
    statement = calculation(sql);
    calculations.set(sql, statement);
  }
  return statement.get(...args) as ExactValue;
}
