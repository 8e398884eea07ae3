// A shard's schema between two changes, as SQLite stores it. Each change makes a new `ShardSchema`, so that a rollback
// only has to bring the old one back.

import type { Database } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import type { Catalog, Placement, SchemaObject } from '../../../sql/catalog/catalog.js';
import { ENTRIES_PREFIX } from '../../../sql/catalog/global-indexes.js';
import { Schema as ParsedSchema } from '../../../sql/catalog/schema.js';
import { TEMPORARY_MARK } from '../../../sql/catalog/temporary.js';
import { fold } from '../../../sql/names.js';
import { RESERVED } from '../../../sql/syntax/sql-text.js';
import { StoredTable } from './table.js';

/** A row of `sqlite_schema`. */
export interface SchemaRow extends Omit<SchemaObject, 'sql'> {
  readonly rowid: number;
  readonly rootPage: number;
  /** It is null for an index that a constraint made. */
  readonly sql: string | null;
  readonly shadow: boolean;
}

/** The start of the name of each hidden table of a reshard's transfer. */
export const TRANSFER_PREFIX = `${RESERVED}transfer_`;
export const SEQUENCES = 'sqlite_sequence';
export const STATISTICS = 'sqlite_stat1';
/** Only ANALYZE can create that table. This one gathers nothing. */
export const CREATE_STATISTICS = 'ANALYZE main.sqlite_schema; DROP TABLE IF EXISTS main.sqlite_stat4';

export class ShardSchema {
  readonly catalog: Catalog;
  /** The catalog's definitions, for their constraints. */
  readonly parsed: ParsedSchema;
  readonly rows: readonly SchemaRow[];
  /** For each table, an id up to which this shard generates none. It only rises, even if its transaction rolls back. */
  readonly floors: Map<string, bigint>;
  readonly virtualTables: readonly SchemaRow[];
  readonly #sqlite: Database;
  // These are computed when first needed. Otherwise a long run of CREATE statements would take quadratic time.
  #storedRows: readonly SchemaRow[] | undefined;
  #indexByName: ReadonlyMap<string, number> | undefined;
  #tableByRootPage: ReadonlyMap<number, string> | undefined;
  readonly #tables: (StoredTable | undefined)[] = [];

  constructor(sqlite: Database, catalog: Catalog, rows: readonly SchemaRow[], floors: ReadonlyMap<string, bigint>) {
    this.#sqlite = sqlite;
    this.catalog = catalog;
    this.parsed = new ParsedSchema(catalog);
    this.rows = rows;
    this.floors = new Map(floors);
    this.virtualTables = rows.filter(isVirtual);
  }

  get tables(): StoredTable[] {
    return this.#stored.map((_, index) => this.at(index));
  }

  at(index: number): StoredTable {
    this.#tables[index] ??= this.#describe(this.#stored[index], index);
    return this.#tables[index];
  }

  /** Finds an ordinary or shadow table. Returns undefined for a view or a virtual table. */
  table(name: string): StoredTable | undefined {
    this.#indexByName ??= new Map(this.#stored.map(({ name }, index) => [fold(name), index]));
    const index = this.#indexByName.get(fold(name));
    return index === undefined ? undefined : this.at(index);
  }

  /** The name of the table that a b-tree holds or indexes. */
  ownerOf(rootPage: number): string | undefined {
    this.#tableByRootPage ??= new Map(this.rows.map((row) => [row.rootPage, row.table]));
    return this.#tableByRootPage.get(rootPage);
  }

  reserve(table: StoredTable, id: bigint): void {
    if (id > (this.floors.get(table.name) ?? 0n)) this.floors.set(table.name, id);
    table.noteRowid(id);
  }

  /** Refuses a table whose rows could not be logged. */
  check(row: SchemaRow): void {
    if (holdsRows(row)) this.#describe(row, -1);
  }

  /**
   * The tables that hold rows, sorted by name. A table's position here is its `index`. The hidden tables come last,
   * because a log in format 1 numbers the tables without them.
   */
  get #stored(): readonly SchemaRow[] {
    this.#storedRows ??= this.rows
      .filter(holdsRows)
      .sort((a, b) => Number(isHidden(a)) - Number(isHidden(b)) || (a.name < b.name ? -1 : 1));
    return this.#storedRows;
  }

  #describe(row: SchemaRow | undefined, index: number): StoredTable {
    invariant(row?.sql, 'a change names a table that exists');
    const { name, sql, shadow } = row;
    const placed = this.catalog.placements.find(([table]) => table === name)?.[1];
    const placement: Placement = holdsEntries(row)
      ? { type: 'partitioned', column: 'hash' }
      : (placed ?? { type: 'single' });
    const partitionColumn = placement.type === 'partitioned' ? placement.column : undefined;
    return new StoredTable(this.#sqlite, {
      name,
      sql,
      shadow,
      index,
      placement: placement.type,
      isProvisional: placement.provisional,
      partitionColumn,
    });
  }
}

/**
 * Reads sqlite_schema. Given an `earlier` schema to which rows have only been added since, it reads just those rows.
 */
export function readSchemaRows(sqlite: Database, database = 'main', earlier?: ShardSchema): SchemaRow[] {
  type Stored = [rowid: number, type: SchemaRow['type'], name: string, table: string, page: number, sql: string | null];
  const stored = sqlite
    .prepare<[number], Stored>(
      `SELECT rowid, type, name, tbl_name, rootpage, sql FROM ${database}.sqlite_schema
       WHERE rowid > ? AND (name NOT GLOB '${RESERVED}*' OR name GLOB '${ENTRIES_PREFIX}*' OR name GLOB '${TRANSFER_PREFIX}*')
       ORDER BY rowid`,
    )
    .raw()
    .all(earlier?.rows.at(-1)?.rowid ?? Number.NEGATIVE_INFINITY);
  const rows = stored.map(([rowid, type, name, table, rootPage, sql]) => {
    return { rowid, type, name, table, rootPage, sql, shadow: false };
  });
  if (!earlier?.virtualTables.length && !rows.some(isVirtual)) return rows;
  const listed = sqlite.pragma(`${database}.table_list`) as { name: string; type: string }[];
  const shadows = new Set(listed.filter(({ type }) => type === 'shadow').map(({ name }) => name));
  return rows.map((row) => ({ ...row, shadow: shadows.has(row.table) }));
}

/** The objects that the catalog lists: those that the user created. */
export function objectsOf(rows: readonly SchemaRow[]): SchemaObject[] {
  const objects: SchemaObject[] = [];
  for (const { type, name, table, sql, shadow } of rows) {
    if (sql !== null && !shadow && !isSqlitesOwn(name) && !isHidden({ name }))
      objects.push({ type, name, table, sql, ...(sql.includes(TEMPORARY_MARK) && { temporary: true }) });
  }
  return objects;
}

/** Whether this is the hidden table of a global index. */
export function holdsEntries({ name }: Pick<SchemaRow, 'name'>): boolean {
  return name.startsWith(ENTRIES_PREFIX);
}

export function holdsTransfer({ name }: Pick<SchemaRow, 'name'>): boolean {
  return name.startsWith(TRANSFER_PREFIX);
}

/** Whether this is a table of SprintDB's own, whose rows are logged and checkpointed as the user's are. */
export function isHidden(row: Pick<SchemaRow, 'name'>): boolean {
  return holdsEntries(row) || holdsTransfer(row);
}

function holdsRows(row: SchemaRow): boolean {
  return row.type === 'table' && !isVirtual(row) && !isSqlitesOwn(row.name);
}

/** SQLite lets no user give a table such a name. */
export function isSqlitesOwn(name: string): boolean {
  return name.startsWith('sqlite_');
}

export function hasStatistics(sqlite: Database): boolean {
  return sqlite.prepare('SELECT 1 FROM main.sqlite_schema WHERE name = ?').get(STATISTICS) !== undefined;
}

export function isVirtual(row: Pick<SchemaRow, 'type' | 'rootPage'>): boolean {
  return row.rootPage === 0 && row.type === 'table';
}
