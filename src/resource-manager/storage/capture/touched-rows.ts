// The rows that one statement may have changed, each as it was before. Their state afterwards is read
// from the tables, because nested triggers report out of order, and a failed statement may or may not
// have kept what it reported.

import type { TableImages } from '../../../protocol/operations.js';
import { isBytes } from '../../../runtime/realm.js';
import { unsupported } from '../../../sqlite/errors.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { identical, type Journal } from '../changeset/changeset.js';
import type { Row, Table } from '../schema/table.js';
import type { KeyCheck } from './key-check.js';

interface Slot {
  readonly key: Row;
  readonly before: Row | undefined;
  after: Row | undefined;
  /** Where the row that is here now was when the statement began. A new row has no origin. */
  origin: Slot | undefined;
}

/** What a slot costs besides its values. */
const SLOT_BYTES = 200;

export class TouchedRows {
  sizeBytes = 0;
  readonly #slots = new Map<Table, Map<unknown, Slot>>();
  readonly #counts = new Map<Table, number>();

  /** Before the statement. `settle` then refuses it if rows have left the table unseen. */
  count(table: Table): void {
    this.#counts.set(table, table.countRows());
  }

  has(table: Table, key: Row): boolean {
    return this.#slots.get(table)?.has(identityOf(key)) ?? false;
  }

  /** Only the first word on a key counts. */
  note(table: Table, key: Row, before: Row | undefined): Slot {
    let slots = this.#slots.get(table);
    if (slots === undefined) {
      slots = new Map();
      this.#slots.set(table, slots);
    }
    const identity = identityOf(key);
    let slot = slots.get(identity);
    if (slot === undefined) {
      slot = { key, before, after: undefined, origin: undefined };
      if (before !== undefined) slot.origin = slot;
      slots.set(identity, slot);
      this.sizeBytes += SLOT_BYTES + bytesOf(before ?? key);
    }
    return slot;
  }

  inserted(table: Table, key: Row): void {
    this.note(table, key, undefined).origin = undefined;
  }

  moved(table: Table, from: Row, to: Row): void {
    const source = this.note(table, from, undefined);
    const { origin } = source;
    source.origin = undefined;
    this.note(table, to, undefined).origin = origin;
  }

  forget(table: Table): void {
    this.#slots.delete(table);
  }

  /** Reads what became of each row, and records the difference in an order that no unique index refuses. */
  settle(journal: Journal, keyCheck: KeyCheck): void {
    for (const [table, slots] of this.#slots) {
      for (const [identity, slot] of slots) {
        const row = table.read(slot.key);
        // Under NOCASE the key 'a' also finds the row 'A', which has a slot of its own.
        slot.after = row && identityOf(table.keyOf(row)) === identity ? row : undefined;
      }
    }
    for (const [table, count] of this.#counts) this.#checkCount(table, count);
    for (const [table, slots] of this.#slots) {
      const changed = [...slots.values()].filter(({ before, after }) => !sameRow(before, after));
      // No trigger has reported, and so checked, the rows that REPLACE deleted.
      for (const { before } of changed) if (before !== undefined) keyCheck.checkOldRow(table, before);
      record(journal, table, changed);
    }
  }

  /** After `settle`, for a statement that succeeded. A row whose key changed is one image. */
  images(): TableImages[] {
    return [...this.#slots].flatMap(([table, slots]) => {
      const successors = new Map([...slots.values()].map((slot) => [slot.origin, slot.after]));
      const rows: TableImages['rows'] = [];
      for (const slot of slots.values()) {
        const after = successors.get(slot);
        if (slot.before && !sameRow(slot.before, after))
          rows.push({ before: [...slot.before], after: after && [...after] });
      }
      for (const { origin, after } of slots.values()) {
        if (after && origin === undefined) rows.push({ after: [...after] });
      }
      return rows.length === 0 ? [] : { table: table.name, columns: [...table.columns], rows };
    });
  }

  #checkCount(table: Table, countBefore: number): void {
    let expected = countBefore;
    for (const { before, after } of this.#slots.get(table)?.values() ?? [])
      expected += Number(!before) - Number(!after);
    if (table.countRows() === expected) return;
    throw unsupported(
      `REPLACE deleted a row of ${table.name} that could not be foreseen, because an expression or a trigger ` +
        'decides its unique values. The transaction was rolled back. Delete the row first, or use an upsert.',
    );
  }
}

function record(journal: Journal, table: Table, changed: readonly Slot[]): void {
  const columns = [...table.columns.keys()];
  const entangled = changed.filter(
    ({ before, after }) => before && after && [...table.entangled].some((at) => !identical(before[at], after[at])),
  );
  // Rows that may have swapped unique values all leave before any comes back.
  const leaving = new Set(entangled.length > 1 ? entangled : []);
  for (const slot of changed) {
    if (slot.before && (!slot.after || leaving.has(slot))) journal.delete(table, slot.before);
  }
  for (const slot of changed) {
    const { before, after, key } = slot;
    if (!before || !after || leaving.has(slot)) continue;
    journal.update(table, columns, [...columns.flatMap((at) => [before[at] ?? null, after[at] ?? null]), ...key]);
  }
  for (const slot of changed) {
    if (slot.after && (!slot.before || leaving.has(slot))) journal.insert(table, slot.after);
  }
}

function sameRow(a: Row | undefined, b: Row | undefined): boolean {
  return a && b ? a.every((value, position) => identical(value, b[position])) : a === b;
}

/** Equal for two keys only if their values are identical. */
function identityOf(key: Row): unknown {
  if (key.length === 1 && typeof key[0] === 'bigint') return key[0];
  const spell = (value: Row[number]): string =>
    isBytes(value) ? Buffer.from(value).toString('hex') : `${typeof value} ${Object.is(value, -0) ? '-0' : value}`;
  return JSON.stringify(key.map(spell));
}
