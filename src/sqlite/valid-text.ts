// SQLite can compute text that is not valid UTF-8, as `CAST(x'e9' AS TEXT)` does. On its way into JavaScript, each bad
// byte becomes U+FFFD, so such a value must not be compared or stored elsewhere as if it were the same.

import { isUtf8 } from 'node:buffer';
import type { Database } from 'better-sqlite3';
import { RESERVED, SqlText } from '../sql/syntax/sql-text.js';
import type { Value } from '../sql/values.js';
import { unsupported } from './errors.js';

/** Whether a row has text that may have been altered. Valid text can hold U+FFFD too. */
export function mayBeAltered(row: readonly Value[]): boolean {
  return row.some((value) => typeof value === 'string' && value.includes('\ufffd'));
}

/** Runs a query again to look at the bytes of its text, and throws unless they are all valid. */
export function checkBytes(sqlite: Database, sql: string, width: number, args: readonly unknown[]): void {
  const text = new SqlText(sql);
  const query = text.source([0, text.find(0, () => false)]);
  const columns = Array.from({ length: width }, (_, index) => `c${index}`);
  const bytes = columns.map((column) => `iif(typeof(${column}) = 'text', CAST(${column} AS BLOB), NULL)`);
  const check = `WITH ${RESERVED}rows (${columns}) AS (${query}) SELECT ${bytes} FROM ${RESERVED}rows`;
  for (const row of sqlite
    .prepare<unknown[], (Uint8Array | null)[]>(check)
    .raw()
    .iterate(...args)) {
    if (row.some((value) => value !== null && !isUtf8(value))) {
      throw unsupported('Text that is not valid UTF-8 cannot be stored, or sent between shards. Use a BLOB.');
    }
  }
}
