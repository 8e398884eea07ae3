// The hidden tables of a transfer. Each table whose rows move has one, on every shard, ordered by slot and then by key.
//
// - On the source it lists the keys of the rows that have been sent. A switch deletes those rows.
// - On any other shard it holds the rows that have been received. A switch inserts them. Each has the stamp of the page
//   that brought it, and a row that the source has since lost stays as a tombstone.

import type { Transfer } from '../../../sql/catalog/catalog.js';
import { quoteName } from '../../../sql/names.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import { holdsTransfer, type ShardSchema, TRANSFER_PREFIX } from '../schema/schema.js';
import type { StoredTable } from '../schema/table.js';

export class TransferTable {
  /** The table whose rows move. */
  readonly table: StoredTable;
  readonly hidden: StoredTable;
  /** The hidden table's names for the table's key. */
  readonly keyColumns: readonly string[];

  static allOf(schema: ShardSchema): TransferTable[] {
    const transfer = schema.catalog.resharding?.transfer;
    if (transfer === undefined) return [];
    return tablesOf(schema, transfer).flatMap((table) => {
      const hidden = schema.table(hiddenNameOf(table));
      return hidden ? new TransferTable(table, hidden) : [];
    });
  }

  private constructor(table: StoredTable, hidden: StoredTable) {
    this.table = table;
    this.hidden = hidden;
    this.keyColumns = table.key.map((position) => `c${position}`);
  }

  /** Whether a row's key tells its slot. Otherwise an update can move a row to another slot under the same key. */
  get hasSlotInKey(): boolean {
    return hasSlotInKey(this.table);
  }

  /** Deletes the table's rows whose keys the hidden table has in the rows that `where` selects. */
  deleteSql(where: string): string {
    const { table, hidden } = this;
    const key = table.keyParts.map(({ name }) => quoteName(name));
    // With the collations on the left, SQLite would scan the whole table.
    const listed = table.keyParts.map(
      ({ collation }, part) =>
        this.keyColumns[part] + (table.rowid === 'none' ? ` COLLATE ${quoteName(collation)}` : ''),
    );
    return `DELETE FROM ${table.reference} WHERE (${key}) IN (SELECT ${listed} FROM ${hidden.reference} WHERE ${where})`;
  }

  /** Inserts the received rows that `where` selects into the table. */
  insertSql(where: string): string {
    const { table, hidden } = this;
    return `INSERT OR ABORT INTO ${table.reference} (${table.list()})
      SELECT ${table.columns.map((_, position) => `c${position}`)} FROM ${hidden.reference} WHERE ${where} AND NOT gone`;
  }
}

/** Returns whether there were any. */
export function dropTransferTables(connection: SqliteConnection, schema: ShardSchema): boolean {
  const tables = schema.catalog.resharding?.transfer ? schema.rows.filter(holdsTransfer) : [];
  for (const { name } of tables) connection.define(`DROP TABLE main.${name}`);
  return tables.length > 0;
}

export function createTransferTables(
  connection: SqliteConnection,
  schema: ShardSchema,
  transfer: Transfer,
  shard: number,
): void {
  for (const table of tablesOf(schema, transfer)) {
    const key = table.key.map((position) => `c${position}`);
    const column = (position: number): string => {
      const collation = table.keyParts[table.key.indexOf(position)]?.collation;
      return collation === undefined ? `c${position}` : `c${position} COLLATE ${quoteName(collation)}`;
    };
    const isSource = shard === transfer.source;
    const columns = isSource ? table.key.map(column) : ['stamp', 'gone', ...[...table.columns.keys()].map(column)];
    const byKey = isSource && !hasSlotInKey(table) ? `, UNIQUE (${key})` : '';
    connection.define(
      `CREATE TABLE main.${hiddenNameOf(table)} (slot, ${columns}, PRIMARY KEY (slot, ${key})${byKey}) WITHOUT ROWID`,
    );
  }
}

function tablesOf(schema: ShardSchema, { tables }: Transfer): StoredTable[] {
  return schema.tables.filter(({ placement }) => placement === tables);
}

/** Hidden tables come last in the numbering, so making them changes no other table's `index`. */
function hiddenNameOf({ index }: StoredTable): string {
  return `${TRANSFER_PREFIX}${index}`;
}

function hasSlotInKey({ key, partitionColumn }: StoredTable): boolean {
  return partitionColumn < 0 || key.includes(partitionColumn);
}
