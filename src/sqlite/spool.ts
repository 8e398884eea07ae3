// A spool is a list of rows that keeps at most one page in memory. The other pages are in a temporary SQLite database.
// Its file has no name, so it disappears when the spool is closed or garbage-collected, or when the process dies.

import Sqlite, { type Database, type Statement } from 'better-sqlite3';
import { decode, encode } from '../runtime/codec.js';
import { loadSqlite } from '../runtime/sqlite-binary.js';
import type { Value } from '../sql/values.js';
import { memoryOf } from './row-memory.js';
import { noTemporarySpace } from './temporary-files.js';

const PAGE_BYTES = 2 ** 20;

interface Store {
  readonly sqlite: Database;
  readonly insert: Statement<[number, Uint8Array]>;
  readonly select: Statement<[number], Uint8Array>;
}

export class Spool implements Iterable<Value[]> {
  #store: Store | undefined;
  #storedPages = 0;
  /** The page that is being filled. A spool that never fills one opens no database. */
  #rows: Value[][] = [];
  #bytes = 0;

  add(row: Value[]): void {
    this.#rows.push(row);
    this.#bytes += memoryOf(row);
    if (this.#bytes >= PAGE_BYTES) this.flush();
  }

  /** Appends a page that another spool's `encodedPage` returned. */
  addEncodedPage(page: Uint8Array): void {
    this.flush();
    this.#write(page);
  }

  /** Moves the last rows out of memory. */
  flush(): void {
    if (this.#rows.length === 0) return;
    this.#write(pageOfRows(this.#rows));
    this.#rows = [];
    this.#bytes = 0;
  }

  /** Call `flush` first. Pages are numbered from 0, and a number past the last gives undefined. */
  encodedPage(index: number): Uint8Array | undefined {
    return this.#store?.select.get(index);
  }

  *pages(): Generator<Value[][]> {
    for (let index = 0; index < this.#storedPages; index++) {
      const page = this.encodedPage(index);
      if (page !== undefined) yield rowsOfPage(page);
    }
    if (this.#rows.length > 0) yield this.#rows;
  }

  *[Symbol.iterator](): Generator<Value[]> {
    for (const page of this.pages()) yield* page;
  }

  close(): void {
    this.#store?.sqlite.close();
    this.#rows = [];
  }

  #write(page: Uint8Array): void {
    loadSqlite();
    try {
      this.#store ??= openStore();
      this.#store.insert.run(this.#storedPages, page);
      this.#storedPages++;
    } catch (error) {
      throw noTemporarySpace((error as Error).message);
    }
  }
}

/** MessagePack would write -0 as 0. No SQL value is a boolean, so `false` stands for -0. */
function pageOfRows(rows: readonly Value[][]): Uint8Array {
  const isNegativeZero = (value: Value): boolean => Object.is(value, -0);
  return encode(
    rows.map((row) => (row.some(isNegativeZero) ? row.map((value) => !isNegativeZero(value) && value) : row)),
  );
}

export function rowsOfPage(page: Uint8Array): Value[][] {
  const rows = decode(page) as (Value | false)[][];
  for (const row of rows) for (let at = row.indexOf(false); at >= 0; at = row.indexOf(false, at)) row[at] = -0;
  return rows as Value[][];
}

function openStore(): Store {
  const sqlite = new Sqlite('');
  sqlite.exec(`
    PRAGMA page_size = 32768; PRAGMA cache_size = -256; PRAGMA journal_mode = MEMORY;
    CREATE TABLE page (number INTEGER PRIMARY KEY, rows BLOB);
  `);
  return {
    sqlite,
    insert: sqlite.prepare('INSERT INTO page VALUES (?, ?)'),
    select: sqlite.prepare<[number], Uint8Array>('SELECT rows FROM page WHERE number = ?').pluck(),
  };
}
