// The hidden tables that hold the entries of global indexes. Each is partitioned on the hash of an indexed tuple. A row
// lists the partition keys of the rows that have a tuple with that hash, and there is almost always just one.

import type { Catalog } from '../../../sql/catalog/catalog.js';
import { ENTRIES_PREFIX, globalIndexesOnlyIn } from '../../../sql/catalog/global-indexes.js';
import { keyOf } from '../../../sql/catalog/keys.js';
import type { EntryChange } from '../../../sql/constraints/obligations.js';
import { type ExactValue, identical } from '../../../sql/values.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import { unsupported } from '../../../sqlite/errors.js';
import { checkRange } from '../../../sqlite/integers.js';
import type { KeyCheck } from '../capture/key-check.js';
import { ByteReader, ByteWriter } from '../changeset/bytes.js';
import type { Changeset } from '../changeset/changeset.js';
import type { ShardSchema } from '../schema/schema.js';
import type { StoredTable } from '../schema/table.js';

/** Creates and drops hidden tables as the catalog changes, and returns whether there were any. */
export function defineEntryTables(connection: SqliteConnection, before: Catalog, after: Catalog): boolean {
  const statements = [
    ...globalIndexesOnlyIn(before, after).map(({ name }) => `DROP TABLE main.${name}`),
    ...globalIndexesOnlyIn(after, before).map(
      ({ name }) => `CREATE TABLE main.${name} (hash INTEGER PRIMARY KEY, keys BLOB)`,
    ),
  ];
  for (const sql of statements) connection.define(sql);
  return statements.length > 0;
}

export function entryTable(schema: ShardSchema, name: string): StoredTable {
  const table = name.startsWith(ENTRIES_PREFIX) ? schema.table(name) : undefined;
  if (table === undefined) throw unsupported(`${name} holds no entries of a global index.`);
  return table;
}

/** Returns a row of a hash and a partition key for each entry. */
export function lookUpEntries(table: StoredTable, hashes: readonly number[]): ExactValue[][] {
  return hashes.flatMap((hash) => keysIn(table.read([BigInt(hash)])?.[1]).map((key) => [hash, key]));
}

export function countEntries(table: StoredTable): number {
  let count = 0;
  for (const [keys] of table.statement('keys', () => `SELECT keys FROM ${table.reference}`).iterate())
    count += keysIn(keys).length;
  return count;
}

/**
 * Returns the positions of the additions whose hash was already filed under another key. A removal comes after every
 * addition, so a tuple that passes from one row to another is among them.
 */
export function changeEntries(
  { schema, keyCheck }: { readonly schema: ShardSchema; readonly keyCheck: KeyCheck },
  changeset: Changeset,
  changes: readonly EntryChange[],
): number[] {
  const contested: number[] = [];
  for (const adds of [true, false]) {
    for (const [position, [name, hash, key, isAdded]] of changes.entries()) {
      if (isAdded !== adds) continue;
      const table = entryTable(schema, name);
      const id = BigInt(hash);
      keyCheck.checkNewRow(table, [id]);
      const fresh = adds ? [id, bytesFor([checkRange(key)])] : undefined;
      if (
        fresh &&
        table.statement('add', () => `INSERT OR IGNORE INTO main.${name} VALUES (?, ?)`).run(...fresh).changes > 0
      ) {
        changeset.insert(table, fresh);
        continue;
      }
      const before = table.read([id]);
      const keys = keysIn(before?.[1]);
      if (adds && keys.some((other) => keyOf(other) !== keyOf(key))) contested.push(position);
      const own = keys.findIndex((other) => identical(other, key));
      const after = adds ? [...keys, key] : keys.filter((_, at) => at !== own);
      if (before) {
        table.statement('delete', () => table.deleteSql()).run(id);
        changeset.delete(table, before);
      }
      if (after.length === 0) continue;
      const row = [id, bytesFor(after)];
      table.statement('enter', () => table.insertSql()).run(...row);
      changeset.insert(table, row);
    }
  }
  return contested;
}

function keysIn(bytes: ExactValue | undefined): ExactValue[] {
  const keys: ExactValue[] = [];
  if (typeof bytes !== 'object' || bytes === null) return keys;
  for (const reader = new ByteReader(bytes); !reader.done; ) keys.push(reader.value());
  return keys;
}

function bytesFor(keys: readonly ExactValue[]): Uint8Array {
  const writer = new ByteWriter();
  for (const key of keys) writer.value(key);
  return writer.bytes;
}
