// Runs a procedure's statements in a scratch database, and counts their changes and rowids as a shard does. The
// connection's own counts would include the rows that were loaded, and could not show that two statements in a row
// inserted the same rowid into different tables.

import type { Statement } from 'better-sqlite3';
import type { Write } from '../../sql/binder/write.js';
import { fromExact, type Value } from '../../sql/values.js';
import { LAST_ROWID } from '../executor/reference-write.js';
import type { ScratchDatabase } from '../executor/scratch.js';
import { NO_RESULT } from '../plan.js';
import type { StatementResult } from '../route.js';

export interface CountedStatement {
  readonly sql: string;
  /** A read has none. */
  readonly write: Write | undefined;
  /** A write to a view counts no changes. */
  readonly toView: boolean;
  readonly readsLastRowid: boolean;
}

export class ScratchCounters {
  readonly #scratch: ScratchDatabase;
  readonly #setLastRowid: Statement<[bigint]>;
  readonly #getLastRowid: Statement<[], bigint>;
  #changes = 0;
  #totalChanges = 0;
  #lastRowid = 0n;

  constructor(scratch: ScratchDatabase) {
    const { sqlite } = scratch;
    this.#scratch = scratch;
    sqlite.function('changes', () => BigInt(this.#changes));
    sqlite.function('total_changes', () => BigInt(this.#totalChanges));
    this.#setLastRowid = sqlite.prepare(`REPLACE INTO ${LAST_ROWID} (rowid, only) VALUES (?, 1)`);
    this.#getLastRowid = sqlite.prepare<[], bigint>('SELECT last_insert_rowid()').pluck().safeIntegers();
  }

  run({ sql, write, toView, readsLastRowid }: CountedStatement, params: readonly Value[]): StatementResult {
    const statement = this.#scratch.prepare(sql);
    const { columns } = statement;
    // A rowid of 0 afterwards shows that no row was inserted.
    this.#setLastRowid.run(readsLastRowid ? this.#lastRowid : 0n);
    if (write === undefined) return { ...NO_RESULT, columns, rows: statement.rows(params) };
    const written = statement.write(statement.bind(params));
    const changes = toView ? 0 : written.changes;
    const inserts = changes > 0 && write.kind === 'insert' && write.table?.hasRowid !== false;
    const rowid = (inserts && this.#getLastRowid.get()) || 0n;
    this.#changes = changes;
    this.#totalChanges += changes;
    this.#lastRowid = rowid || this.#lastRowid;
    return { columns, rows: written.rows, changes, lastInsertRowid: fromExact(rowid) };
  }
}
