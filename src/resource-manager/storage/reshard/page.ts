// The pages in which a transfer's rows travel, and their storing on a destination.
//
// A page starts with its stamp, and then has records. A record opens with a count: 0 before the name of the table that
// the next records belong to, twice the slot plus 1 before a row, or twice the slot plus 2 before the key of a lost row.

import type { Gathered } from '../../../protocol/reshard-operations.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { destinationsOf } from '../../../sql/catalog/resharding.js';
import type { ExactValue } from '../../../sql/values.js';
import { ByteReader, ByteWriter } from '../changeset/bytes.js';
import type { Changeset } from '../changeset/changeset.js';
import type { ShardSchema } from '../schema/schema.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import { TransferTable } from './transfer-tables.js';

interface Page {
  readonly shards: readonly number[];
  readonly writer: ByteWriter;
  table: StoredTable | undefined;
}

export class PageWriter {
  sizeBytes = 0;
  readonly #catalog: Catalog;
  readonly #stamp: number;
  /** The pages, by their first destination. */
  readonly #pages = new Map<number, Page>();
  /** It has null for a slot that does not move. */
  readonly #pageBySlot: (Page | null | undefined)[] = [];

  constructor(catalog: Catalog, stamp: number) {
    this.#catalog = catalog;
    this.#stamp = stamp;
  }

  /** Returns false if the slot does not move. */
  put(table: StoredTable, slot: number, row: StoredRow): boolean {
    return this.#add(table, slot, 2 * slot + 1, row);
  }

  /** Returns false if the slot does not move. */
  remove(table: StoredTable, slot: number, key: StoredRow): boolean {
    return this.#add(table, slot, 2 * slot + 2, key);
  }

  finish(): Gathered['pages'] {
    return Array.from(this.#pages.values(), ({ shards, writer }) => [shards, writer.bytes]);
  }

  #add(table: StoredTable, slot: number, head: number, values: StoredRow): boolean {
    if (this.#pageBySlot[slot] === undefined) this.#pageBySlot[slot] = this.#pageFor(slot);
    const page = this.#pageBySlot[slot];
    if (!page) return false;
    const { writer } = page;
    const before = writer.length;
    if (page.table !== table) {
      writer.count(0);
      writer.text(table.name);
      page.table = table;
    }
    writer.count(head);
    for (const value of values) writer.value(value);
    this.sizeBytes += writer.length - before;
    return true;
  }

  #pageFor(slot: number): Page | null {
    const shards = destinationsOf(this.#catalog, slot);
    const [first] = shards;
    if (first === undefined) return null;
    const page = this.#pages.get(first) ?? { shards, writer: new ByteWriter(), table: undefined };
    if (page.writer.length === 0) page.writer.count(this.#stamp);
    this.#pages.set(first, page);
    return page;
  }
}

/** Stores a page's rows in the hidden tables, in place of any earlier versions. */
export function receivePage(schema: ShardSchema, changeset: Changeset, page: Uint8Array): void {
  const tables = new Map(TransferTable.allOf(schema).map((moving) => [moving.table.name, moving]));
  const reader = new ByteReader(page);
  const stamp = BigInt(reader.count());
  let moving: TransferTable | undefined;
  while (!reader.done) {
    const head = reader.count();
    if (head === 0) moving = tables.get(reader.text());
    if (moving === undefined) throw new SprintError('MISUSE', 'A page has rows of a table that does not move.');
    if (head === 0) continue;
    const isGone = head % 2 === 0;
    const row = isGone ? tombstoneOf(moving.table, reader) : reader.values(moving.table.columns.length);
    store(changeset, moving.hidden, [BigInt((head - 1) >> 1), stamp, isGone ? 1n : 0n, ...row]);
  }
}

function tombstoneOf({ columns, key }: StoredTable, reader: ByteReader): ExactValue[] {
  const row = columns.map((): ExactValue => null);
  for (const position of key) row[position] = reader.value();
  return row;
}

function store(changeset: Changeset, hidden: StoredTable, row: StoredRow): void {
  const insert = hidden.statement('receive', () => hidden.insertSql().replace('OR ABORT', 'OR IGNORE'));
  const earlier = insert.run(...row).changes === 0 ? hidden.read(hidden.keyOf(row)) : undefined;
  if (earlier) {
    hidden.statement('delete', () => hidden.deleteSql()).run(...hidden.keyOf(earlier));
    changeset.delete(hidden, earlier);
    insert.run(...row);
  }
  changeset.insert(hidden, row);
}
