// Reads and sets state that SQLite keeps for the whole connection, and offers no call for: the last rowid, the counts
// of changes, and whether a deferred foreign key is violated.

import type { Statement } from 'better-sqlite3';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { SqliteConnection } from '../../sqlite/connection.js';

/** What `changes()`, `total_changes()` and `last_insert_rowid()` answer for one transaction. */
export interface Counters {
  changes: number;
  totalChanges: number;
  lastRowid: bigint;
}

type Prepared = Record<'setLast' | 'getLast' | 'addParent' | 'removeParent', Statement>;

const [LAST, PARENT, CHILD, LOOKED] = ['last', 'parent', 'child', 'looked'].map((name) => `${RESERVED}${name}`);

export class Probes {
  /** The counters of the running transaction. The connection's own would include the statements of other clients. */
  counters: Counters = { changes: 0, totalChanges: 0, lastRowid: 0n };
  readonly #connection: SqliteConnection;
  #statements: Prepared | undefined;
  #looked = false;

  constructor(connection: SqliteConnection) {
    this.#connection = connection;
    const { sqlite } = connection;
    sqlite.function('changes', () => BigInt(this.counters.changes));
    sqlite.function('total_changes', () => BigInt(this.counters.totalChanges));
    sqlite.function(`${LOOKED}`, { deterministic: true }, (value: unknown) => {
      this.#looked = true;
      return value;
    });
  }

  /** Call it after a rollback, which may have dropped the temporary tables that the probes use. */
  invalidate(): void {
    this.#statements = undefined;
  }

  get lastRowid(): bigint {
    return this.#prepared().getLast.get() as bigint;
  }

  set lastRowid(rowid: bigint) {
    this.#prepared().setLast.run(rowid);
  }

  /**
   * Whether COMMIT would fail for a deferred foreign key. When a parent row is added, SQLite looks for its children
   * only if violations are outstanding. The probe's child table has a generated column that reports when it is looked
   * at.
   */
  violatesForeignKeys(): boolean {
    const { addParent, removeParent } = this.#prepared();
    this.#looked = false;
    addParent.run();
    const looked = this.#looked;
    removeParent.run();
    return looked;
  }

  #prepared(): Prepared {
    if (this.#statements !== undefined) return this.#statements;
    const { sqlite } = this.#connection;
    this.#connection.define(`
      CREATE TEMP TABLE IF NOT EXISTS ${LAST} (only UNIQUE);
      CREATE TEMP TABLE IF NOT EXISTS ${PARENT} (id INTEGER PRIMARY KEY);
      CREATE TEMP TABLE IF NOT EXISTS ${CHILD} (
        id INTEGER PRIMARY KEY, none, parent AS (${LOOKED}(none)) REFERENCES ${PARENT} DEFERRABLE INITIALLY DEFERRED
      );
      INSERT OR IGNORE INTO temp.${CHILD} (id) VALUES (1)`);
    this.#statements = {
      setLast: sqlite.prepare(`REPLACE INTO temp.${LAST} (rowid, only) VALUES (?, 1)`),
      getLast: sqlite.prepare('SELECT last_insert_rowid()').pluck().safeIntegers(),
      addParent: sqlite.prepare(`INSERT INTO temp.${PARENT} VALUES (1), (2)`),
      removeParent: sqlite.prepare(`DELETE FROM temp.${PARENT}`),
    };
    return this.#statements;
  }
}
