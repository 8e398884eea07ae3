// Writes the row images of an `apply` operation, which the client or another shard has worked out. Examples are rows
// that move to or from this shard, and the changes to a replicated table.

import type { ApplyOperation, TableImages } from '../../../protocol/operations.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { fold } from '../../../sql/names.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import { checkRange } from '../../../sqlite/integers.js';
import { NEEDS_TRIGGERS, storageAffinityOf, stored } from '../capture/shortcut.js';
import { nextRowidSql } from '../schema/rowids.js';
import type { ShardSchema } from '../schema/schema.js';
import type { StoredRow, StoredTable } from '../schema/table.js';

export interface RowChange {
  readonly table: StoredTable;
  readonly before: StoredRow | undefined;
  readonly after: StoredRow | undefined;
}

/** Checks the images against the schema, and puts their values in the table's order. A `before` needs only its key. */
export function changesOf(schema: ShardSchema, operation: ApplyOperation): RowChange[] {
  return operation.images.flatMap((images) => {
    const table = targetTable(schema, images);
    const places = table.columns.map((column) => images.columns.findIndex((name) => fold(name) === fold(column)));
    const arrange = (row: StoredRow, needed: readonly number[]): StoredRow => {
      if (row.length !== images.columns.length || needed.some((position) => places[position] === -1)) {
        throw new SprintError('MISUSE', `The rows to apply do not have the columns of ${table.name}.`);
      }
      return places.map((place) => checkRange(row[place] ?? null));
    };
    const all = [...table.columns.keys()].slice(table.rowid === 'hidden' ? 1 : 0);
    return images.rows.map((row) => {
      const before = row.before && arrange(row.before, table.key);
      const after = row.after && arrange(row.after, all);
      return {
        table,
        before,
        after: table.rowid === 'hidden' && after?.[0] === null && before ? after.with(0, before[0] ?? null) : after,
      };
    });
  });
}

export function targetTable(schema: ShardSchema, { table: name }: Pick<TableImages, 'table'>): StoredTable {
  const table = schema.table(name);
  if (table === undefined || table.shadow) throw new SprintError('SQLITE_ERROR', `no such table: ${name}`);
  return table;
}

/** Whether SQLite would store every new row of these tables just as it is, so that no trigger has to report it. */
export function areStoredAsGiven(tables: readonly StoredTable[], changes: readonly RowChange[]): boolean {
  const affinities = new Map(
    tables.map((table) => [table, table.columns.map((_, at) => storageAffinityOf(table, at))]),
  );
  const isKept = ({ table, after }: RowChange): boolean =>
    !after || !!affinities.get(table)?.every((affinity, at) => stored(after[at] ?? null, affinity) === after[at]);
  try {
    return changes.every(isKept);
  } catch (thrown) {
    if (thrown !== NEEDS_TRIGGERS) throw thrown;
    return false;
  }
}

/**
 * The caller has switched off foreign keys and triggers. Every old row is deleted before a new one is inserted, so that
 * rows can swap unique values.
 */
export function writeRows(connection: SqliteConnection, changes: readonly RowChange[]): void {
  for (const { table, before } of changes) {
    if (before === undefined) continue;
    if (table.statement('apply delete', () => table.deleteSql()).run(...table.keyOf(before)).changes === 0) {
      // The transaction found this row under its locks. So one of its shards has been replaced, and it cannot commit.
      throw new SprintError(
        'CONFLICT',
        `A row of ${table.name} that was to change is not on this shard. Run the transaction again.`,
      );
    }
  }
  const insertAll = (name: string): void => {
    for (const { table, after } of changes) {
      if (after !== undefined) table.statement(name, () => table.insertSql(valuesFor(table))).run(...after);
    }
  };
  // A complete row has passed its CHECK constraints once, and skips them here. One that reads the clock might now keep
  // the row from moving, or from being restored. A row whose id is yet to be generated is checked.
  if (changes.some(({ table, after }) => table.rowid === 'column' && after?.[table.key[0] ?? 0] === null))
    insertAll('apply checked');
  else connection.withoutChecks(() => insertAll('apply insert'));
}

function valuesFor(table: StoredTable): string {
  const generated = table.highestRowid === undefined ? -1 : table.key[0];
  return table.columns.map((_, at) => (at === generated ? `coalesce(?, ${nextRowidSql(table)})` : '?')).join();
}
