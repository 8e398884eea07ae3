// A shard's schema between two changes, as SQLite stores it. A change makes a new one, so that a
// rollback only has to bring the old one back.

import type { Database } from 'better-sqlite3';
import { invariant } from '../../runtime/invariant.js';
import type { Catalog, SchemaObject } from '../../sql/catalog.js';
import { fold } from '../../sql/names.js';
import { Schema as ParsedSchema } from '../../sql/schema.js';
import { RESERVED } from './sql-text.js';
import { Table } from './table.js';

/** A row of `sqlite_schema`. */
export interface SchemaRow extends Omit<SchemaObject, 'sql'> {
  readonly rowid: number;
  readonly rootPage: number;
  /** An index that a constraint made has none. */
  readonly sql: string | null;
  readonly shadow: boolean;
}

export const SEQUENCES = 'sqlite_sequence';

export class Schema {
  readonly catalog: Catalog;
  /** The catalog, for the analysis of statements. */
  readonly parsed: ParsedSchema;
  readonly rows: readonly SchemaRow[];
  /** By table: this shard generates no id up to this one. A floor only rises, and no rollback lowers it. */
  readonly floors: Map<string, bigint>;
  readonly virtualTables: readonly SchemaRow[];
  readonly #sqlite: Database;
  /** The tables that hold rows, in the order of their indexes. */
  readonly #stored: readonly SchemaRow[];
  readonly #indexByName: ReadonlyMap<string, number>;
  readonly #tableByRootPage: ReadonlyMap<number, string>;
  readonly #tables: (Table | undefined)[] = [];

  constructor(sqlite: Database, catalog: Catalog, rows: readonly SchemaRow[], floors: ReadonlyMap<string, bigint>) {
    this.#sqlite = sqlite;
    this.catalog = catalog;
    this.parsed = new ParsedSchema(catalog);
    this.rows = rows;
    this.floors = new Map(floors);
    this.virtualTables = rows.filter(isVirtual);
    this.#stored = rows
      .filter((row) => row.type === 'table' && !isVirtual(row) && row.name !== SEQUENCES)
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    this.#indexByName = new Map(this.#stored.map(({ name }, index) => [fold(name), index]));
    this.#tableByRootPage = new Map(rows.map(({ rootPage, table }) => [rootPage, table]));
  }

  get tables(): Table[] {
    return this.#stored.map((_, index) => this.at(index));
  }

  at(index: number): Table {
    return this.#tables[index] ?? this.#describe(index);
  }

  /** Knows neither views nor virtual tables. */
  table(name: string): Table | undefined {
    const index = this.#indexByName.get(fold(name));
    return index === undefined ? undefined : this.at(index);
  }

  /** The name of the table that a b-tree holds or indexes. */
  ownerOf(rootPage: number): string | undefined {
    return this.#tableByRootPage.get(rootPage);
  }

  reserve(table: Table, id: bigint): void {
    if (id > (this.floors.get(table.name) ?? 0n)) this.floors.set(table.name, id);
    table.noteRowid(id);
  }

  #describe(index: number): Table {
    const row = this.#stored[index];
    invariant(row?.sql, 'a change names a table that exists');
    const placement = this.catalog.placements.find(([name]) => name === row.name)?.[1].type ?? 'single';
    const table = new Table(this.#sqlite, { name: row.name, sql: row.sql, shadow: row.shadow, index, placement });
    this.#tables[index] = table;
    return table;
  }
}

export function readSchemaRows(sqlite: Database, database = 'main'): SchemaRow[] {
  const rows = sqlite
    .prepare<[], Omit<SchemaRow, 'shadow'>>(
      `SELECT rowid, type, name, tbl_name AS "table", rootpage AS rootPage, sql FROM ${database}.sqlite_schema
       WHERE name NOT GLOB '${RESERVED}*' ORDER BY rowid`,
    )
    .all();
  const listShadows = "SELECT name FROM pragma_table_list WHERE schema = ? AND type = 'shadow'";
  const shadows = new Set(rows.some(isVirtual) ? sqlite.prepare(listShadows).pluck().all(database) : []);
  return rows.map((row) => ({ ...row, shadow: shadows.has(row.table) }));
}

/** What the catalog lists. */
export function objectsOf(rows: readonly SchemaRow[]): SchemaObject[] {
  return rows.flatMap(({ type, name, table, sql, shadow }) =>
    sql === null || shadow || name === SEQUENCES ? [] : { type, name, table, sql },
  );
}

export function isVirtual(row: Pick<SchemaRow, 'type' | 'rootPage'>): boolean {
  return row.type === 'table' && row.rootPage === 0;
}
