// Runs ANALYZE, and keeps sqlite_stat1 the same on every replica of the shard. The log carries that table's rows, so
// replay scans nothing. The table has no position among the stored tables, and is no object of the catalog.
//
// sqlite_stat4 is not kept. With its samples, SQLite would compile a statement again for each new set of parameters.

import type { Database } from 'better-sqlite3';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { fold } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { SqliteConnection } from '../../sqlite/connection.js';
import { prepare } from '../../sqlite/sqlite-statement.js';
import type { SchemaRewriter } from './capture/schema-rewriter.js';
import type { Changeset } from './changeset/changeset.js';
import type { ShardSchema } from './schema/schema.js';
import { CREATE_STATISTICS, hasStatistics, STATISTICS } from './schema/schema.js';

type Row = readonly [table: string, index: string | null, stat: string];

/** The rows of sqlite_stat1, or null if there is no such table. */
export type Statistics = Row[] | null;

/** Starts a schema record that holds `Statistics` as JSON. No statement is logged that starts like this. */
const MARK = 'ANALYZE ';

/** What this file uses of a shard's storage engine. */
export interface StatisticsHost {
  readonly sqlite: Database;
  readonly connection: SqliteConnection;
  readonly rewriter: SchemaRewriter;
  readonly schema: ShardSchema;
  adopt(catalog: Catalog, floors: ReadonlyMap<string, bigint>): void;
}

/** Runs ANALYZE, or a DROP of sqlite_stat1. The caller has the shard to itself, and undoes the statement if this throws. */
export function changeStatistics(engine: StatisticsHost, changeset: Changeset, sql: string): void {
  const { sqlite } = engine;
  engine.connection.schemaTouched = true;
  prepare(sqlite, sql).run();
  // "ANALYZE temp" creates these, and they would hide the table in main.
  sqlite.exec(`DROP TABLE IF EXISTS temp.${STATISTICS}; DROP TABLE IF EXISTS temp.sqlite_stat4`);
  const kept = readStatistics(sqlite)?.filter(isUsers).map(withFloor) ?? null;
  installStatistics(engine, kept);
  changeset.schema(MARK + JSON.stringify(kept));
}

export function readStatistics(sqlite: Database): Statistics {
  const select = `SELECT tbl, idx, stat FROM main.${STATISTICS} ORDER BY rowid`;
  return hasStatistics(sqlite) ? (sqlite.prepare(select).raw().all() as Statistics) : null;
}

function isUsers([table, index]: Row): boolean {
  return ![table, index].some((name) => fold(name ?? '').startsWith(RESERVED));
}

/**
 * SQLite scans a table that it believes to have one or two rows, even for a range of rowids. Once such a table had
 * grown, loading it from a checkpoint in pages would take quadratic time.
 */
function withFloor([table, index, stat]: Row): Row {
  return [table, index, stat.replace(/^[12]\b/, '3')];
}

/** Applies a schema record if it holds statistics, and returns whether it did. */
export function replayStatistics(engine: StatisticsHost, record: string): boolean {
  if (!record.startsWith(MARK)) return false;
  installStatistics(engine, JSON.parse(record.slice(MARK.length)));
  return true;
}

export function installStatistics(engine: StatisticsHost, statistics: Statistics): void {
  const { sqlite, schema } = engine;
  if (statistics === null) {
    sqlite.exec(`DROP TABLE IF EXISTS main.${STATISTICS}`);
  } else {
    sqlite.exec(`${CREATE_STATISTICS}; DELETE FROM main.${STATISTICS}`);
    const insert = sqlite.prepare(`INSERT INTO main.${STATISTICS} VALUES (?, ?, ?)`);
    for (const row of statistics) insert.run(row);
  }
  // SQLite reads the statistics together with the schema. A new `ShardSchema` discards the programs of the old plans.
  engine.rewriter.reload();
  engine.adopt(schema.catalog, schema.floors);
}
