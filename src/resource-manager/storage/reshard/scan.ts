// Reads a list of tables a page at a time, without locks. A page may hold rows that have not been committed.

import type { Measurement, ScanCursor } from '../../../protocol/reshard-operations.js';
import { SLOT_COUNT } from '../../../sql/catalog/catalog.js';
import { keyOf, slotOf } from '../../../sql/catalog/keys.js';
import type { ExactValue } from '../../../sql/values.js';
import { narrow } from '../../../sqlite/integers.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { ByteReader, ByteWriter } from '../changeset/bytes.js';
import { keyOrder, rangesAfter } from '../schema/key-ranges.js';
import type { ShardSchema } from '../schema/schema.js';
import type { StoredRow, StoredTable } from '../schema/table.js';

/** A page keeps a shard busy for some tens of milliseconds. Tests lower these. */
export const PAGE = { rows: 4096, bytes: 2 ** 20 };

/** Returns the cursor of the next page, or undefined after the last. */
export function scanPage(
  tables: readonly StoredTable[],
  from: ScanCursor,
  visit: (position: number, row: StoredRow) => void,
): ScanCursor | undefined {
  const room = { ...PAGE };
  for (const [position, table] of [...tables.entries()].slice(from.table)) {
    const after = position === from.table && from.key ? new ByteReader(from.key).values(table.key.length) : undefined;
    for (const { where, params } of rangesAfter(table.keyParts, after)) {
      const select = (): string =>
        `SELECT ${table.list()} FROM ${table.reference} WHERE ${where} ORDER BY ${keyOrder(table.keyParts)}`;
      for (const row of table.statement(`scan ${where}`, select).iterate(...params)) {
        visit(position, row);
        room.rows--;
        room.bytes -= bytesOf(row);
        if (room.rows <= 0 || room.bytes <= 0) return { table: position, key: encodeValues(table.keyOf(row)) };
      }
    }
  }
  return undefined;
}

export function measure(schema: ShardSchema, from: ScanCursor): Measurement {
  const { tables } = schema;
  const bytesBySlot = new Array<number>(SLOT_COUNT).fill(0);
  let unpartitionedBytes = 0;
  const cursor = scanPage(tables, from, (position, row) => {
    const column = tables[position]?.partitionColumn ?? -1;
    if (column < 0) unpartitionedBytes += bytesOf(row);
    else addTo(bytesBySlot, slotOfValue(row[column]), bytesOf(row));
  });
  return { bytesBySlot, unpartitionedBytes, cursor };
}

export function slotOfValue(value: ExactValue | undefined): number {
  return slotOf(keyOf(typeof value === 'bigint' ? narrow(value) : (value ?? null)));
}

export function addTo(sums: number[], index: number, amount: number): void {
  sums[index] = (sums[index] ?? 0) + amount;
}

function encodeValues(values: StoredRow): Uint8Array {
  const writer = new ByteWriter();
  for (const value of values) writer.value(value);
  return writer.bytes;
}
