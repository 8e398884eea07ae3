// A changeset holds a transaction's changes to one shard, in the form that the log stores and `applyRecord` reads.
//
// It starts with the format and the catalog version, and then has records. Each record opens with one count: the index
// of its table in the schema of that moment, times eight, plus the record's type. The rest depends on the type:
//
//   insert     the row
//   delete     the key
//   update     for each changed column, its position plus one and its value; then 0, and the key
//   sequences  how many tables (none means all) and their names; how many rows, and those of sqlite_sequence
//   schema     a statement that changes the schema or the header
//   place      a table's name, and its placement as JSON
//   reserve    an id, or NULL, which cancels the table's earlier reservations
//   erase      the key of a row that need not exist
//
// A schema record names no table. With `DEPLOY_INDEX` as its index, it holds the version of the procedures instead.
// With `RESHARD_INDEX`, it holds an action of a reshard, as JSON.
//
// Beside these, a changeset keeps undo records in the same form. They stay in memory, and never reach the log.

import type { Placement } from '../../../sql/catalog/catalog.js';
import type { ExactValue } from '../../../sql/values.js';
import { identical } from '../../../sql/values.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import { ByteWriter } from './bytes.js';

/** Format 2 can change the hidden tables of global indexes. */
export const CHANGES_FORMAT = 2;

export const RECORD = {
  insert: 0,
  delete: 1,
  update: 2,
  sequences: 3,
  schema: 4,
  place: 5,
  reserve: 6,
  erase: 7,
} as const;

export const RECORD_TYPES = 8;

export const DEPLOY_INDEX = 1;
export const RESHARD_INDEX = 2;

/** Hears of every row that is written, and again when that write is undone. */
export interface ChangeWatcher {
  /** Returns what to pass to `changed` if the write is undone, or undefined if the row is of no interest. */
  noteFor(table: StoredTable, key: StoredRow): string | undefined;
  changed(note: string): void;
}

export interface ChangesetMark {
  readonly changeBytes: number;
  readonly undoRecords: number;
  readonly notes: number;
}

export class Changeset {
  /** Whether to keep undo records. They are not needed while a SQLite rollback can undo the changes. */
  keepsUndo = true;
  readonly #changes = new ByteWriter();
  readonly #headerBytes: number;
  readonly #undo = new ByteWriter();
  readonly #undoStarts: number[] = [];

  readonly #watch: { readonly watcher: ChangeWatcher; readonly notes: string[] } | undefined;

  constructor(catalogVersion: number, watcher?: ChangeWatcher) {
    this.#watch = watcher && { watcher, notes: [] };
    this.#changes.count(CHANGES_FORMAT);
    this.#changes.count(catalogVersion);
    this.#headerBytes = this.#changes.length;
  }

  get undoBytes(): number {
    return this.#undo.length;
  }

  get sizeBytes(): number {
    return this.#changes.length;
  }

  get changes(): Uint8Array | undefined {
    return this.#changes.length > this.#headerBytes ? this.#changes.bytes : undefined;
  }

  mark(): ChangesetMark {
    return {
      changeBytes: this.#changes.length,
      undoRecords: this.#undoStarts.length,
      notes: this.#watch?.notes.length ?? 0,
    };
  }

  /**
   * Drops all the records since the mark, and returns the undo records for them. `starts` has their offsets, latest
   * first. The bytes are valid until the next record is written.
   */
  rewind({ changeBytes, undoRecords, notes }: ChangesetMark): { bytes: Uint8Array; starts: number[] } {
    if (this.#watch) for (const note of this.#watch.notes.splice(notes)) this.#watch.watcher.changed(note);
    const bytes = this.#undo.bytes;
    const starts = this.#undoStarts.splice(undoRecords);
    this.#changes.length = changeBytes;
    this.#undo.length = starts[0] ?? bytes.length;
    return { bytes, starts: starts.reverse() };
  }

  insert(table: StoredTable, row: StoredRow): void {
    writeInsert(this.#changes, table, row);
    if (this.#watch) this.#note(table, table.keyOf(row));
    if (this.keepsUndo) writeDelete(this.#undoRecord(), table, row);
  }

  delete(table: StoredTable, row: StoredRow): void {
    writeDelete(this.#changes, table, row);
    if (this.#watch) this.#note(table, table.keyOf(row));
    if (this.keepsUndo) writeInsert(this.#undoRecord(), table, row);
  }

  /** Records that the key now holds this row, or none, whatever it held before. There is no undo record. */
  put(table: StoredTable, key: StoredRow, row: StoredRow | undefined): void {
    this.#changes.count(table.index * RECORD_TYPES + RECORD.erase);
    for (const value of key) this.#changes.value(value);
    if (this.#watch) this.#note(table, key);
    if (row !== undefined) writeInsert(this.#changes, table, row);
  }

  /** `values` holds the old and the new value of each of `columns` in turn, and then the key. The rest is ignored. */
  update(table: StoredTable, columns: readonly number[], values: StoredRow): void {
    if (this.#watch) this.#noteUpdate(table, columns, values);
    if (writeUpdate(this.#changes, table, columns, values, 1) && this.keepsUndo) {
      writeUpdate(this.#undoRecord(), table, columns, values, 0);
    }
  }

  /** Call it before the rows change. Its undo record then runs last, since putting rows back can raise a sequence. */
  sequencesWere(names: readonly string[], rows: readonly StoredRow[]): void {
    if (this.keepsUndo) writeSequences(this.#undoRecord(), names, rows);
  }

  sequencesAre(names: readonly string[], rows: readonly StoredRow[]): void {
    writeSequences(this.#changes, names, rows);
  }

  schema(sql: string): void {
    this.#changes.count(RECORD.schema);
    this.#changes.text(sql);
  }

  deploy(version: string): void {
    this.#changes.count(DEPLOY_INDEX * RECORD_TYPES + RECORD.schema);
    this.#changes.text(version);
  }

  reshard(action: string): void {
    this.#changes.count(RESHARD_INDEX * RECORD_TYPES + RECORD.schema);
    this.#changes.text(action);
  }

  place(table: string, placement: Placement): void {
    this.#changes.count(RECORD.place);
    this.#changes.text(table);
    this.#changes.text(JSON.stringify(placement));
  }

  reserve(table: StoredTable, id: bigint | null): void {
    this.#changes.count(table.index * RECORD_TYPES + RECORD.reserve);
    this.#changes.value(id);
  }

  #note(table: StoredTable, key: StoredRow): void {
    const note = this.#watch?.watcher.noteFor(table, key);
    if (note !== undefined) this.#watch?.notes.push(note);
  }

  /** An update may give the row another key. */
  #noteUpdate(table: StoredTable, columns: readonly number[], values: StoredRow): void {
    const key = values.slice(2 * columns.length, 2 * columns.length + table.key.length);
    this.#note(table, key);
    if (!table.key.some((position) => columns.includes(position))) return;
    const newValue = (position: number, part: number): ExactValue =>
      (columns.includes(position) ? values[2 * columns.indexOf(position) + 1] : key[part]) ?? null;
    this.#note(table, table.key.map(newValue));
  }

  #undoRecord(): ByteWriter {
    this.#undoStarts.push(this.#undo.length);
    return this.#undo;
  }
}

function writeInsert(writer: ByteWriter, table: StoredTable, row: StoredRow): void {
  writer.count(table.index * RECORD_TYPES + RECORD.insert);
  for (const value of row) writer.value(value);
}

function writeDelete(writer: ByteWriter, table: StoredTable, row: StoredRow): void {
  writer.count(table.index * RECORD_TYPES + RECORD.delete);
  for (const position of table.key) writer.value(row[position] ?? null);
}

/** Writes the old values (`side` 0) or the new ones (1). Writes nothing, and returns false, if no column changed. */
function writeUpdate(
  writer: ByteWriter,
  table: StoredTable,
  columns: readonly number[],
  values: StoredRow,
  side: 0 | 1,
): boolean {
  let changed = false;
  let at = 0;
  for (const position of columns) {
    if (!identical(values[at], values[at + 1])) {
      if (!changed) writer.count(table.index * RECORD_TYPES + RECORD.update);
      changed = true;
      writer.count(position + 1);
      writer.value(values[at + side] ?? null);
    }
    at += 2;
  }
  if (!changed) return false;
  writer.count(0);
  for (const end = at + table.key.length; at < end; at += 1) writer.value(values[at] ?? null);
  return true;
}

function writeSequences(writer: ByteWriter, names: readonly string[], rows: readonly StoredRow[]): void {
  writer.count(RECORD.sequences);
  writer.count(names.length);
  for (const name of names) writer.text(name);
  writer.count(rows.length);
  for (const value of rows.flat()) writer.value(value);
}
