// Keeps recovery independent of the application's SQL functions. Followers and checkpoint writers have none of them,
// and a function can change or vanish between two runs. So a schema change that may involve one is repeated in an
// empty SQLite without them, as recovery would repeat it, and is refused if it fails there.

import Sqlite, { type Database } from 'better-sqlite3';
import { isThrownBySqlite } from '../../../runtime/realm.js';
import { SqlText } from '../../../sql/syntax/sql-text.js';
import type { UserFunctions } from '../../../sql/user-functions/user-functions.js';
import { unsupported } from '../../../sqlite/errors.js';
import { createObject } from './create-object.js';
import type { SchemaRow, ShardSchema } from './schema.js';

/** Call it after the change has run on the shard. If this throws, the caller undoes the change. */
export function rehearse(
  functions: UserFunctions,
  text: SqlText,
  before: ShardSchema,
  after: ShardSchema,
  logged: string,
): void {
  if (functions.isEmpty || text.word(0) === 'DROP') return;
  if (functions.areNamedIn(text)) {
    const known = new Set(before.rows.map(({ sql }) => sql));
    const changed = new Set(after.rows.filter(({ sql }) => !known.has(sql)).map(({ table }) => table));
    const stored = after.rows.filter(({ table, rootPage }) => rootPage > 0 && changed.has(table));
    const failure = failureOf(stored, () => {});
    if (failure !== undefined) {
      throw unsupported(
        'An index, a CHECK constraint or a generated column cannot call a SQL function of yours, since the table ' +
          `must be recoverable without it (${failure}). Let a trigger check the value, or store it in a plain column.`,
      );
    }
  }
  // ALTER TABLE resolves the names in every view and trigger.
  const callsOne = ({ rootPage, sql }: SchemaRow): boolean =>
    rootPage === 0 && functions.areNamedIn(new SqlText(sql ?? ''));
  if (text.word(0) !== 'ALTER' || !before.rows.some(callsOne)) return;
  const failure = failureOf(before.rows, (sqlite) => sqlite.exec(logged));
  if (failure === undefined) return;
  throw unsupported(
    `Recovery repeats this change without your SQL functions, and would fail (${failure}). ` +
      'Drop that view or trigger first, and create it again afterwards.',
  );
}

/** Creates the objects in a new database and runs `steps` there. Returns SQLite's message if either fails. */
function failureOf(rows: readonly SchemaRow[], steps: (sqlite: Database) => void): string | undefined {
  const sqlite = new Sqlite(':memory:').unsafeMode(true);
  try {
    sqlite.exec('PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON');
    for (const row of rows) createObject(sqlite, row);
    sqlite.exec('PRAGMA writable_schema = RESET');
    steps(sqlite);
    return undefined;
  } catch (error) {
    if (!isThrownBySqlite(error)) throw error;
    return error.message;
  } finally {
    sqlite.close();
  }
}
