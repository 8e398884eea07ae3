// Runs ALTER TABLE as SQLite does under `PRAGMA legacy_alter_table`, in the same way for a client and for replay.

import { quoteName, unquote } from '../../sql/names.js';
import { applyEdits, type Edit } from '../../sql/syntax/edits.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import { prepare } from '../../sqlite/sqlite-statement.js';
import type { StorageEngine } from './engine.js';

/** The log has such a statement behind the pragmas that plain SQLite would need to run it alike. */
const LOGGED = /^PRAGMA legacy_alter_table = ON; PRAGMA foreign_keys = (ON|OFF); (.*)$/s;

export interface LegacyAlter {
  readonly sql: string;
  readonly foreignKeys: boolean;
}

export function loggedText({ sql, foreignKeys }: LegacyAlter): string {
  return `PRAGMA legacy_alter_table = ON; PRAGMA foreign_keys = ${foreignKeys ? 'ON' : 'OFF'}; ${sql}`;
}

/** Returns undefined for the logged text of any other schema change. */
export function legacyAlterIn(logged: string): LegacyAlter | undefined {
  const [, foreignKeys, sql] = LOGGED.exec(logged) ?? [];
  return sql === undefined ? undefined : { sql, foreignKeys: foreignKeys === 'ON' };
}

export function alterLegacy(engine: StorageEngine, { sql, foreignKeys }: LegacyAlter): void {
  const { sqlite } = engine;
  engine.define(sql, () => {
    sqlite.exec('PRAGMA legacy_alter_table = ON');
    try {
      prepare(sqlite, sql);
      sqlite.exec(sql);
    } finally {
      sqlite.exec('PRAGMA legacy_alter_table = OFF');
    }
    const text = new SqlText(sql);
    const table = text.word(3) === '.' ? 4 : 2;
    if (text.word(table + 1) !== 'RENAME' || text.word(table + 2) !== 'TO') return;
    const renamed = unquote(text.tokens[table + 3]?.text ?? '');
    setParents(engine, text.name(table), foreignKeys ? renamed : undefined);
  });
}

/**
 * Makes the foreign keys that named the table follow it to `renamed`, or else keep the name that they had. SQLite does
 * the first if foreign keys are on. But it cannot switch them inside a transaction, and they are always on for a client
 * and off for replay.
 */
function setParents(engine: StorageEngine, table: string, renamed: string | undefined): void {
  const { sqlite, connection, schema } = engine;
  const read = sqlite.prepare<[number], string>('SELECT sql FROM main.sqlite_schema WHERE rowid = ?').pluck();
  const changed: [sql: string, rowid: number][] = [];
  for (const { type, rootPage, rowid, sql } of schema.rows) {
    if (type !== 'table' || rootPage === 0 || sql === null || !/references/i.test(sql)) continue;
    // A rename replaces single tokens, so the two texts have theirs in the same positions.
    const before = new SqlText(sql);
    const after = new SqlText(read.get(rowid) ?? '');
    const edits = after.tokens.flatMap(({ span }, index): Edit[] => {
      if (before.word(index - 1) !== 'REFERENCES' || before.name(index) !== table) return [];
      const text = renamed === undefined ? before.source([index, index + 1]) : quoteName(renamed);
      return [{ start: span.offset, end: span.offset + span.length, text }];
    });
    const wanted = applyEdits(after.sql, edits, { padding: '' });
    if (wanted !== after.sql) changed.push([wanted, rowid]);
  }
  if (changed.length === 0) return;
  sqlite.unsafeMode(true);
  connection.withWritableSchema(() => {
    const write = sqlite.prepare('UPDATE main.sqlite_schema SET sql = ? WHERE rowid = ?');
    for (const row of changed) write.run(row);
  });
  engine.rewriter.reload();
}
