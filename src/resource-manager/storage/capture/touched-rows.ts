// Indirect capture: keeps the before-image of each row that one statement may have changed. The after-images are read
// from the tables once the statement has ended. The triggers' events cannot supply them, because nested triggers report
// out of order, and a failed statement may or may not have kept what it reported.

import type { TableImages } from '../../../protocol/operations.js';
import { isBytes } from '../../../runtime/realm.js';
import { identical } from '../../../sql/values.js';
import { unsupported } from '../../../sqlite/errors.js';
import { bytesOf } from '../../../sqlite/limits.js';
import type { Changeset } from '../changeset/changeset.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import type { KeyCheck } from './key-check.js';

interface TouchedRow {
  readonly key: StoredRow;
  readonly before: StoredRow | undefined;
  after: StoredRow | undefined;
  /** The entry for the key at which the row that is here now was when the statement began. A new row has none. */
  origin: TouchedRow | undefined;
  /** What has been under the key since, if histories are kept. */
  versions?: (StoredRow | undefined)[];
}

/** What was under one key before a statement, after each change, and at the end. */
export type RowHistory = readonly (StoredRow | undefined)[];

/** The memory that an entry takes besides its values. */
const ENTRY_BYTES = 200;

export class TouchedRows {
  sizeBytes = 0;
  readonly #entries = new Map<StoredTable, Map<unknown, TouchedRow>>();
  readonly #counts = new Map<StoredTable, number>();
  readonly #keepsHistories: boolean;

  constructor(keepsHistories = false) {
    this.#keepsHistories = keepsHistories;
  }

  /** Counts the table's rows before the statement. `recordChanges` then throws if rows were deleted unreported. */
  count(table: StoredTable): void {
    this.#counts.set(table, table.countRows());
  }

  has(table: StoredTable, key: StoredRow): boolean {
    return this.#entries.get(table)?.has(identityOf(key)) ?? false;
  }

  /** Notes what was under a key before the statement. Only the first report of a key counts. */
  note(table: StoredTable, key: StoredRow, before: StoredRow | undefined): TouchedRow {
    let entries = this.#entries.get(table);
    if (entries === undefined) {
      entries = new Map();
      this.#entries.set(table, entries);
    }
    const identity = identityOf(key);
    let entry = entries.get(identity);
    if (entry === undefined) {
      entry = { key, before, after: undefined, origin: undefined };
      if (before !== undefined) entry.origin = entry;
      entries.set(identity, entry);
      this.sizeBytes += ENTRY_BYTES + bytesOf(before ?? key);
    }
    return entry;
  }

  inserted(table: StoredTable, key: StoredRow): void {
    this.note(table, key, undefined).origin = undefined;
  }

  moved(table: StoredTable, from: StoredRow, to: StoredRow): void {
    const source = this.note(table, from, undefined);
    const { origin } = source;
    source.origin = undefined;
    const target = this.note(table, to, undefined);
    target.origin = origin;
    if (target !== source) this.became(table, from, undefined);
  }

  became(table: StoredTable, key: StoredRow, row: StoredRow | undefined): void {
    if (!this.#keepsHistories) return;
    const entry = this.note(table, key, undefined);
    entry.versions ??= [];
    entry.versions.push(row);
    this.sizeBytes += bytesOf(row ?? []);
  }

  /** Call it after `recordChanges`. */
  *historiesIn(table: StoredTable): Iterable<RowHistory> {
    for (const { before, versions = [], after } of this.#entries.get(table)?.values() ?? [])
      yield [before, ...versions, after];
  }

  forget(table: StoredTable): void {
    this.#entries.delete(table);
  }

  /** Reads what became of each row, and records the changes in an order that violates no unique index. */
  recordChanges(changeset: Changeset, keyCheck: KeyCheck): void {
    for (const [table, entries] of this.#entries) {
      for (const [identity, entry] of entries) {
        const row = table.read(entry.key);
        // Under NOCASE the key 'a' also finds the row 'A', which has an entry of its own.
        entry.after = row && identityOf(table.keyOf(row)) === identity ? row : undefined;
      }
    }
    for (const [table, count] of this.#counts) this.#checkCount(table, count);
    for (const [table, entries] of this.#entries) {
      const changed = [...entries.values()].filter(({ before, after }) => !sameRow(before, after));
      // No trigger has reported, and so checked, the rows that REPLACE deleted.
      for (const { before } of changed) if (before !== undefined) keyCheck.checkOldRow(table, before);
      record(changeset, table, changed);
    }
  }

  /** The row images of a statement that succeeded, after `recordChanges`. A row whose key changed gives one image. */
  images(): TableImages[] {
    return [...this.#entries].flatMap(([table, entries]) => {
      const successors = new Map([...entries.values()].map((entry) => [entry.origin, entry.after]));
      const rows: TableImages['rows'] = [];
      for (const entry of entries.values()) {
        const after = successors.get(entry);
        if (entry.before && !sameRow(entry.before, after))
          rows.push({ before: [...entry.before], after: after && [...after] });
      }
      for (const { origin, after } of entries.values()) {
        if (after && origin === undefined) rows.push({ after: [...after] });
      }
      return rows.length === 0 ? [] : { table: table.name, columns: [...table.columns], rows };
    });
  }

  #checkCount(table: StoredTable, countBefore: number): void {
    let expected = countBefore;
    for (const { before, after } of this.#entries.get(table)?.values() ?? [])
      expected += Number(!before) - Number(!after);
    if (table.countRows() === expected) return;
    throw unsupported(
      `REPLACE deleted a row of ${table.name} that could not be foreseen, because an expression or a trigger ` +
        'decides its unique values. The transaction was rolled back. Delete the row first, or use an upsert.',
    );
  }
}

function record(changeset: Changeset, table: StoredTable, changed: readonly TouchedRow[]): void {
  const columns = [...table.columns.keys()];
  const interdependent = changed.filter(
    ({ before, after }) => before && after && [...table.interdependent].some((at) => !identical(before[at], after[at])),
  );
  // Rows that may have swapped unique values are all deleted before any of them is inserted again.
  const leaving = new Set(interdependent.length > 1 ? interdependent : []);
  for (const entry of changed) {
    if (entry.before && (!entry.after || leaving.has(entry))) changeset.delete(table, entry.before);
  }
  for (const entry of changed) {
    const { before, after, key } = entry;
    if (!before || !after || leaving.has(entry)) continue;
    changeset.update(table, columns, [...columns.flatMap((at) => [before[at] ?? null, after[at] ?? null]), ...key]);
  }
  for (const entry of changed) {
    if (entry.after && (!entry.before || leaving.has(entry))) changeset.insert(table, entry.after);
  }
}

function sameRow(a: StoredRow | undefined, b: StoredRow | undefined): boolean {
  return a && b ? a.every((value, position) => identical(value, b[position])) : a === b;
}

/** A value for use in a Map, which is equal for two keys only if their values are identical. */
function identityOf(key: StoredRow): unknown {
  if (key.length === 1 && typeof key[0] === 'bigint') return key[0];
  const spell = (value: StoredRow[number]): string =>
    isBytes(value) ? Buffer.from(value).toString('hex') : `${typeof value} ${Object.is(value, -0) ? '-0' : value}`;
  return JSON.stringify(key.map(spell));
}
