// Change capture: turns the events that the capture triggers report into changeset records. It works in two ways.
//
// - Direct capture is for a statement that writes one table, fires none of the user's triggers, and is undone whole if
//   it fails. Its events are complete and in order, so they go straight into the changeset. They may come from a
//   `Shortcut` instead of a trigger.
// - Indirect capture is for every other statement. Its events only say which rows it may have changed, and
//   `TouchedRows` compares those rows with the tables when the statement has ended.
//
// Either way, each row passes the `KeyCheck` and the size limits while the statement can still be undone.

import { isUtf8 } from 'node:buffer';
import type { Database } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import { isBytes } from '../../../runtime/realm.js';
import { RESERVED } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import type { DeadlineGuard } from '../../../sqlite/deadline-guard.js';
import { unsupported } from '../../../sqlite/errors.js';
import { bytesOf, limitError, type ShardLimits } from '../../../sqlite/limits.js';
import type { Changeset } from '../changeset/changeset.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import type { CaptureTriggers, TriggerSite } from './capture-triggers.js';
import type { KeyCheck } from './key-check.js';
import type { TouchedRows } from './touched-rows.js';

/** What a BEFORE INSERT trigger sees when SQLite has yet to choose the rowid. */
const UNCHOSEN_ROWID = [-1n];
/** The most bytes that UTF-8 takes for one unit of a JavaScript string's length. */
export const MAX_BYTES_PER_UNIT = 3;
/** The name of the SQL function that passes its arguments to `onReport`, and returns 0. */
export const REPORT = `${RESERVED}report`;

export class Capture {
  /** The rowid of the last row that was inserted since `start`. */
  lastRowid: ExactValue | undefined;
  /** In indirect capture, this is asked before each update or delete of a row, and can have SQLite skip it. */
  skips: ((table: StoredTable) => boolean) | undefined;
  /** In indirect capture, this is told of each row that shares a unique value with a new one. `stop` clears it. */
  onRival: ((table: StoredTable, row: StoredRow) => void) | undefined;
  /** In direct capture, this collects the inserted rows. `stop` clears it. */
  insertedRows: StoredRow[] | undefined;
  /** Receives the arguments of each call of `REPORT`. `stop` clears it. */
  onReport: ((values: ExactValue[]) => void) | undefined;
  readonly #limits: ShardLimits;
  readonly #keyCheck: KeyCheck;
  /** Where the changes are recorded. While it is undefined, nothing is captured. */
  #changeset: Changeset | undefined;
  #touched: TouchedRows | undefined;
  #mayReplace = false;
  /** Whether the last reported update set some text that may not be valid UTF-8. */
  #doubtful = false;
  /** The first values of a row that is too wide for one call. */
  #held: ExactValue[] = [];

  constructor(
    sqlite: Database,
    triggers: CaptureTriggers,
    limits: ShardLimits,
    guard: DeadlineGuard,
    keyCheck: KeyCheck,
  ) {
    this.#keyCheck = keyCheck;
    this.#limits = limits;
    const options = { varargs: true, safeIntegers: true };
    const on = (
      name: string,
      handle: (site: TriggerSite, values: ExactValue[], changeset: Changeset) => unknown,
    ): void => {
      sqlite.function(`${RESERVED}${name}`, options, (...values: ExactValue[]) => {
        const site = triggers.site(values.pop() as number);
        const changeset = this.#changeset;
        if (changeset === undefined) return 0;
        invariant(site, 'a capture trigger belongs to the current schema');
        const answer = handle(site, this.#held.length === 0 ? values : [...this.#held.splice(0), ...values], changeset);
        this.#checkTransaction(changeset);
        return answer ? 1 : 0;
      });
    };
    on('inserted', ({ table }, row, changeset) => this.#onInserted(table, row, changeset));
    // The guard ticks here because, for each deleted parent row, SQLite may scan all the children in a loop of its own.
    on('deleted', ({ table }, row, changeset) => {
      guard.tick();
      keyCheck.checkOldRow(table, row);
      if (this.#touched === undefined) changeset.delete(table, row);
      else this.#touched.became(table, table.keyOf(row), undefined);
    });
    on('set', ({ table, columns }, values, changeset) => {
      if (this.#touched !== undefined) return false;
      keyCheck.checkUpdate(table, columns, values);
      changeset.update(table, columns, values);
      return this.#setsBytes(values, columns.length);
    });
    sqlite.function(`${RESERVED}grown`, (rowBytes: number) => {
      if (rowBytes > limits.rowBytes) throw limitError(limits, 'rowBytes');
      return this.#doubtful ? 1 : 0;
    });
    on('found', ({ table }, row) => {
      this.onRival?.(table, row);
      this.#touched?.note(table, table.keyOf(row), row);
    });
    on('changing', ({ table }, row) => {
      guard.tick();
      this.#touched?.note(table, table.keyOf(row), row);
      if (this.skips?.(table)) return true;
      keyCheck.checkOldRow(table, row);
      return false;
    });
    on('expecting', ({ table }, key) => {
      this.#touched?.note(table, key, undefined);
    });
    on('updated', ({ table }, values) => this.#onUpdated(table, values));
    sqlite.function(`${RESERVED}indirect`, () => (this.#touched === undefined ? 0 : 1));
    sqlite.function(`${RESERVED}hold`, options, (...values: ExactValue[]) => {
      if (this.#changeset !== undefined) this.#held.push(...values);
      return 0;
    });
    sqlite.function(REPORT, options, (...values: ExactValue[]) => {
      this.onReport?.(values);
      return 0;
    });
    sqlite.function(`${RESERVED}check_text`, checkUtf8);
  }

  /** Starts capturing a statement. The capture is indirect if `touched` is given, and otherwise direct. */
  start(changeset: Changeset, touched: TouchedRows | undefined, mayReplace: boolean): void {
    this.#changeset = changeset;
    this.#touched = touched;
    this.#mayReplace = mayReplace;
    this.lastRowid = undefined;
  }

  stop(): void {
    this.onReport = undefined;
    this.onRival = undefined;
    this.insertedRows = undefined;
    this.#changeset = undefined;
    this.#touched = undefined;
  }

  /** Records an inserted row that no trigger reports. */
  inserting(table: StoredTable, row: StoredRow): void {
    const changeset = this.#directChangeset();
    this.#keyCheck.checkNewRow(table, row);
    this.insertedRows?.push([...row]);
    const before = changeset.sizeBytes;
    changeset.insert(table, row);
    if (changeset.sizeBytes - before > this.#limits.rowBytes) this.#checkRow(row);
    this.#checkTransaction(changeset);
  }

  /** Records a row that a shortcut is about to update. The arguments are those of `KeyCheck.checkUpdate`. */
  updating(table: StoredTable, columns: readonly number[], values: StoredRow): void {
    const changeset = this.#directChangeset();
    this.#keyCheck.checkUpdate(table, columns, values);
    changeset.update(table, columns, values);
    this.#checkTransaction(changeset);
  }

  /** Notes the rowid of a row that has been inserted. */
  noteRowid(table: StoredTable, rowid: ExactValue | undefined): void {
    this.lastRowid = rowid;
    table.noteRowid(rowid);
  }

  #directChangeset(): Changeset {
    invariant(this.#changeset && this.#touched === undefined, 'a shortcut is captured directly');
    return this.#changeset;
  }

  #onInserted(table: StoredTable, row: StoredRow, changeset: Changeset): boolean {
    const touched = this.#touched;
    this.#keyCheck.checkNewRow(table, row);
    if (table.rowid !== 'none') this.noteRowid(table, row[table.key[0] ?? 0]);
    if (touched === undefined) {
      changeset.insert(table, row);
      this.insertedRows?.push(row);
    } else {
      const key = table.keyOf(row);
      // SQLite evaluates a rowid once for BEFORE triggers and again for the row. If the two differ, the new row may
      // have replaced one that was never looked up, and so could not be put back.
      if (
        this.#mayReplace &&
        table.rowid !== 'none' &&
        !touched.has(table, key) &&
        !touched.has(table, UNCHOSEN_ROWID)
      ) {
        throw unsupported(`REPLACE cannot take a random rowid for ${table.name}. Compute it first, and bind it.`);
      }
      touched.inserted(table, key);
      touched.became(table, key, row);
      touched.sizeBytes += bytesOf(row);
    }
    return this.#inspect(row);
  }

  #onUpdated(table: StoredTable, values: ExactValue[]): boolean {
    const from = values.splice(table.columns.length);
    this.#keyCheck.checkNewRow(table, values);
    const to = table.keyOf(values);
    table.noteRowid(to[0]);
    this.#touched?.moved(table, from, to);
    this.#touched?.became(table, to, values);
    return this.#inspect(values);
  }

  /** Whether an update gives some column new text or a blob. `values` starts with each column's old and new value. */
  #setsBytes(values: StoredRow, columns: number): boolean {
    let sets = false;
    this.#doubtful = false;
    for (let at = 1; at < 2 * columns; at += 2) {
      const value = values[at];
      if (typeof value === 'string') {
        this.#doubtful ||= value.includes('\ufffd');
        sets ||= this.#doubtful || value !== values[at - 1];
      } else sets ||= typeof value === 'object' && value !== null;
    }
    return sets;
  }

  /** Refuses a row that is too large. Returns whether some of its text may not have been valid UTF-8. */
  #inspect(row: StoredRow): boolean {
    let length = 0;
    let doubtful = false;
    for (const value of row) {
      if (typeof value === 'string') doubtful ||= value.includes('\ufffd');
      else if (typeof value !== 'object' || value === null) continue;
      length += value.length;
    }
    if (length * MAX_BYTES_PER_UNIT > this.#limits.rowBytes) this.#checkRow(row);
    return doubtful;
  }

  #checkRow(row: StoredRow): void {
    let bytes = 0;
    for (const value of row) if (typeof value === 'string' || isBytes(value)) bytes += Buffer.byteLength(value);
    if (bytes > this.#limits.rowBytes) throw limitError(this.#limits, 'rowBytes');
  }

  #checkTransaction(changeset: Changeset): void {
    if (changeset.sizeBytes + (this.#touched?.sizeBytes ?? 0) > this.#limits.transactionBytes) {
      throw limitError(this.#limits, 'transactionBytes');
    }
  }
}

/** Refuses text that is not valid UTF-8. It changes on its way through JavaScript, so it would replay differently. */
export function checkUtf8(value: unknown, bytes: unknown): null {
  if (typeof value !== 'string' || !isBytes(bytes) || isUtf8(bytes)) return null;
  throw unsupported('Text that is not valid UTF-8 cannot be stored. Store it as a BLOB.');
}
