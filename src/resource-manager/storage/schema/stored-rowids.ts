// Notes which rows a full-text index stores in those of its shadow tables that have a rowid. It does so through a CHECK
// constraint in the edited schema, since an INSERT trigger cannot be used: shadow-capture.ts says why.
//
// A statement that is compiled while checks are off lacks that CHECK for good, so the index must not compile an INSERT
// then. It compiles one only in order to run it, and it writes nothing during undo or apply, which fire no trigger.
// Replay can make it write, but the schema is parsed again before the shard serves, which discards its statements.

import type { Database } from 'better-sqlite3';
import { quoteString } from '../../../sql/names.js';
import { RESERVED, type SqlText } from '../../../sql/syntax/sql-text.js';
import type { StoredRow, StoredTable } from './table.js';

const STORED = `${RESERVED}stored`;
/** Past this many rowids for a table, all its rows from the lowest noted rowid to the highest count as stored. */
const MAX_ROWIDS = 1_000_000;

interface Noted {
  readonly rowids: Set<bigint>;
  lowest: bigint;
  highest: bigint;
}

/**
 * Whether this shadow table is one of FTS5's with an INTEGER PRIMARY KEY. All others need a trigger. The CHECK would
 * not work for an R*Tree, which compiles its statements as it connects, and may connect while checks are off.
 */
export function hasNotedRowids(name: string): boolean {
  return /_(content|data|docsize)$/i.test(name);
}

/** Adds the CHECK to a shadow table's definition, if it is to have one. */
export function noteStoredRowids(name: string, text: SqlText): void {
  if (!hasNotedRowids(name)) return;
  const key = text.words.indexOf('KEY');
  if (text.word(key - 2) !== 'INTEGER' || text.word(key + 1) === '(') return;
  text.append(key, ` CHECK (${STORED}(${quoteString(name)}, ${text.source([key - 3, key - 2])}))`);
}

export class StoredRowids {
  /**
   * The rowids for each table. It is undefined between writes, since an integrity check runs the CHECK for every row.
   */
  #noted: Map<string, Noted> | undefined;

  constructor(sqlite: Database) {
    sqlite.function(STORED, { safeIntegers: true }, (table: string, rowid: bigint) => {
      this.#note(table, rowid);
      return 1;
    });
  }

  start(): void {
    this.#noted = new Map();
  }

  /**
   * Stops noting. The returned function adds to `keys` those that a table has stored since `start`. It may add others
   * too, which does no harm.
   */
  stop(): (table: StoredTable, keys: readonly StoredRow[]) => readonly StoredRow[] {
    const all = this.#noted;
    this.#noted = undefined;
    return (table, keys) => {
      const noted = all?.get(table.name);
      if (noted === undefined) return keys;
      if (noted.rowids.size < MAX_ROWIDS) {
        const others = keys.filter(([rowid]) => !noted.rowids.has(rowid as bigint));
        return others.concat(Array.from(noted.rowids, (rowid) => [rowid]));
      }
      const between = (): string => `SELECT rowid FROM ${table.reference} WHERE rowid BETWEEN ? AND ?`;
      return keys.concat(table.statement('between', between).all(noted.lowest, noted.highest));
    };
  }

  #note(table: string, rowid: bigint): void {
    const noted = this.#noted?.get(table);
    if (noted === undefined) {
      this.#noted?.set(table, { rowids: new Set([rowid]), lowest: rowid, highest: rowid });
      return;
    }
    if (noted.rowids.size < MAX_ROWIDS) noted.rowids.add(rowid);
    if (rowid < noted.lowest) noted.lowest = rowid;
    if (rowid > noted.highest) noted.highest = rowid;
  }
}
