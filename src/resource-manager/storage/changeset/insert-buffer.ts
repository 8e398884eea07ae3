// Buffers the rows that a replay inserts, table by table, and writes many with one statement, which halves their cost.
// No trigger or foreign key acts during a replay, so only the order within each table matters.

import { quoteName } from '../../../sql/names.js';
import type { ExactValue } from '../../../sql/values.js';
import type { StoredTable } from '../schema/table.js';

const MAX_ROWS = 16;
/** Keeps the statements of a wide table small. */
const MAX_VALUES = 1024;

export class InsertBuffer {
  /** The values of each table's waiting rows, one row after another. */
  readonly #waiting = new Map<StoredTable, ExactValue[]>();

  add(table: StoredTable, row: readonly ExactValue[]): void {
    const values = this.#waiting.get(table);
    if (values === undefined) {
      // A table's first row is not buffered, so that tables enter sqlite_sequence in their original order.
      insertRow(table, row);
      this.#waiting.set(table, []);
      return;
    }
    for (const value of row) values.push(value);
    const rows = values.length / row.length;
    if (rows < MAX_ROWS && values.length < MAX_VALUES) return;
    table.statement('insert many', () => insertManySql(table, rows)).run(...values);
    values.length = 0;
  }

  /** Call it before any other change to the table. */
  flush(table: StoredTable): void {
    const values = this.#waiting.get(table);
    if (values === undefined || values.length === 0) return;
    const width = table.columns.length;
    for (let start = 0; start < values.length; start += width) insertRow(table, values.slice(start, start + width));
    values.length = 0;
  }

  /** Call it before a change to the schema or the sequences, and at the end of the replay. */
  flushAll(): void {
    for (const table of this.#waiting.keys()) this.flush(table);
    this.#waiting.clear();
  }
}

export function insertRow(table: StoredTable, row: readonly ExactValue[]): void {
  table.statement('insert', () => table.insertSql()).run(...row);
}

/** OR FAIL spares SQLite a statement journal. A failure rolls back the whole replay anyway. */
function insertManySql(table: StoredTable, rows: number): string {
  const row = `(${table.columns.map(() => '?')})`;
  return `INSERT OR FAIL INTO ${quoteName(table.name)} (${table.list()}) VALUES ${new Array(rows).fill(row)}`;
}
