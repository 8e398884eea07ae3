// The source's side of a transfer. It scans the tables for the rows that are to move, and notes the key of every row that
// changes meanwhile, so that it can send that row again.
//
// It takes no row locks, and so may send what has not been committed. That is safe because undoing a change notes the key
// once more, and because a switch holds the whole shard and waits until every noted row has been sent.
//
// The notes are only in this incarnation's memory. After a failover, the transfer starts again.

import type { ActionOf, Gathered } from '../../../protocol/reshard-operations.js';
import { SLOT_COUNT, type Transfer } from '../../../sql/catalog/catalog.js';
import { destinationsOf } from '../../../sql/catalog/resharding.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { ByteReader, ByteWriter } from '../changeset/bytes.js';
import type { Changeset, ChangeWatcher } from '../changeset/changeset.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import type { EngineParts } from './engine-parts.js';
import { PageWriter } from './page.js';
import { addTo, PAGE, scanPage, slotOfValue } from './scan.js';
import { TransferTable } from './transfer-tables.js';

/** Past this much memory for noted keys, the transfer starts again (rule 10). */
const MAX_NOTE_BYTES = 256 * 2 ** 20;
const NOTE_OVERHEAD_BYTES = 80;
/** Changed rows get this many times the room of scanned ones, so that the sender gains on the writers. */
const CHANGES_PER_PAGE = 4;
/** A row takes a switch about twice as long for each of these that it has. */
const BYTES_PER_WEIGHT = 256;

export class Sender implements ChangeWatcher {
  readonly transfer: Transfer;
  copiedRows = 0;
  /** False once the notes have outgrown their bound. */
  isComplete = true;
  readonly #engine: EngineParts;
  /** The position of each of the transfer's tables, by name. */
  readonly #positions: ReadonlyMap<string, number>;
  /** The slots that were to move when the transfer began. */
  readonly #moves: readonly boolean[];
  /** The number of each noted key's latest change, oldest first. A note encodes the table's position and the key. */
  readonly #notes = new Map<string, number>();
  readonly #weights = new Array<number>(SLOT_COUNT).fill(0);
  readonly #writer = new ByteWriter();
  #noteBytes = 0;
  #changes = 0;
  #stamp = 0;
  /** How many of the tables the scan has reached. The others need no notes yet. */
  #reached = 0;

  constructor(engine: EngineParts, transfer: Transfer) {
    const { schema } = engine;
    this.transfer = transfer;
    this.#engine = engine;
    this.#positions = new Map(TransferTable.allOf(schema).map(({ table }, position) => [table.name, position]));
    this.#moves = schema.catalog.slots.map((_, slot) => destinationsOf(schema.catalog, slot).length > 0);
  }

  /** Whether no change has come after the one with this number. */
  hasNoneAfter(sent: number): boolean {
    return sent === this.#changes;
  }

  noteFor(table: StoredTable, key: StoredRow): string | undefined {
    const position = this.#positions.get(table.name);
    // A transaction that has cancelled the transfer may have reshaped the table. Its rollback shows no row to the scan.
    const isLive = this.#engine.schema.catalog.resharding?.transfer?.id === this.transfer.id;
    if (position === undefined || !isLive || !this.isComplete) return undefined;
    const part = table.key.indexOf(table.partitionColumn);
    if (part >= 0 && !this.#moves[slotOfValue(key[part])]) return undefined;
    const writer = this.#writer;
    writer.length = 0;
    writer.value(BigInt(position));
    for (const value of key) writer.value(value);
    const note = Buffer.from(writer.bytes).toString('latin1');
    if (position < this.#reached) this.changed(note);
    return note;
  }

  changed(note: string): void {
    if (!this.#notes.delete(note)) this.#noteBytes += NOTE_OVERHEAD_BYTES + note.length;
    this.#notes.set(note, ++this.#changes);
    this.isComplete &&= this.#noteBytes <= MAX_NOTE_BYTES;
    if (!this.isComplete) this.#notes.clear();
  }

  /** The same request may come again, after its transaction has aborted. */
  gather(changeset: Changeset, { acknowledged, after, cursor }: ActionOf<'gather'>): Gathered {
    const tables = TransferTable.allOf(this.#engine.schema);
    const pages = new PageWriter(this.#engine.schema.catalog, ++this.#stamp);
    const room = { rows: CHANGES_PER_PAGE * PAGE.rows, bytes: CHANGES_PER_PAGE * PAGE.bytes };
    let sent = after;
    for (const [note, change] of this.#notes) {
      if (change <= acknowledged) {
        this.#notes.delete(note);
        this.#noteBytes -= NOTE_OVERHEAD_BYTES + note.length;
      } else if (change > after) {
        if (room.rows-- <= 0 || pages.sizeBytes >= room.bytes) break;
        this.#sendChanged(changeset, pages, tables, new ByteReader(Buffer.from(note, 'latin1')));
        sent = change;
      }
    }
    const isCaughtUp = this.hasNoneAfter(sent);
    let next = cursor;
    if (cursor && isCaughtUp) {
      const scanned = tables.map(({ table }) => table);
      next = scanPage(scanned, cursor, (position, row) => {
        const table = tables[position];
        if (table && this.#send(changeset, pages, table, row) !== undefined) this.copiedRows++;
      });
      this.#reached = Math.max(this.#reached, next ? next.table + 1 : tables.length);
    }
    const { copiedRows } = this;
    const weights = next ? [] : this.#weights;
    return { pages: pages.finish(), stamp: this.#stamp, sent, isCaughtUp, cursor: next, copiedRows, weights };
  }

  #sendChanged(changeset: Changeset, pages: PageWriter, tables: readonly TransferTable[], note: ByteReader): void {
    const position = Number(note.value());
    const moving = tables[position];
    // A row that was sent ahead of the scan would not be noted again.
    if (moving === undefined || position >= this.#reached) return;
    const key = note.values(moving.table.key.length);
    const row = moving.table.read(key);
    if (row === undefined) this.#withdraw(changeset, pages, moving, key, undefined);
    else this.#send(changeset, pages, moving, row);
  }

  /** Returns the row's slot, if that is one that moves. */
  #send(changeset: Changeset, pages: PageWriter, moving: TransferTable, row: StoredRow): number | undefined {
    const { table, hidden } = moving;
    const slot = table.partitionColumn < 0 ? 0 : slotOfValue(row[table.partitionColumn]);
    const key = table.keyOf(row);
    if (!moving.hasSlotInKey) this.#withdraw(changeset, pages, moving, key, slot);
    if (!pages.put(table, slot, row)) return undefined;
    // The source keeps its copy of a replicated table, so it need not list the keys.
    if (table.partitionColumn < 0) return slot;
    const listed = [BigInt(slot), ...key];
    const list = hidden.statement('list', () => hidden.insertSql().replace('OR ABORT', 'OR IGNORE'));
    if (list.run(...listed).changes === 0) return slot;
    changeset.insert(hidden, listed);
    addTo(this.#weights, slot, 1 + Math.floor(bytesOf(row) / BYTES_PER_WEIGHT));
    return slot;
  }

  /** If the key was sent under another slot than the one that it has now, tells that slot's destination. */
  #withdraw(
    changeset: Changeset,
    pages: PageWriter,
    { table, hidden, keyColumns, hasSlotInKey }: TransferTable,
    key: StoredRow,
    slot: number | undefined,
  ): void {
    if (table.partitionColumn < 0) return void pages.remove(table, 0, key);
    const byKey = (): string =>
      `SELECT ${hidden.list()} FROM ${hidden.reference} WHERE ${keyColumns.map((name) => `${name} = ?`).join(' AND ')}`;
    const listed = hasSlotInKey
      ? hidden.read([BigInt(slotOfValue(key[table.key.indexOf(table.partitionColumn)])), ...key])
      : hidden.statement('by key', byKey).get(...key);
    if (listed === undefined || Number(listed[0]) === slot) return;
    // The keys of a slot that has been switched are only waiting to be swept.
    if (!pages.remove(table, Number(listed[0]), key)) return;
    hidden.statement('delete', () => hidden.deleteSql()).run(...listed);
    changeset.delete(hidden, listed);
  }
}
