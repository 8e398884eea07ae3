// What a switch hands from the source to the destinations besides rows: the counters of generated ids and, for shards
// that join, the settings that every shard holds. It travels and is logged as JSON.

import { startCounting } from '../schema/rowids.js';
import { SEQUENCES } from '../schema/schema.js';
import { installStatistics, readStatistics, type Statistics } from '../statistics.js';
import type { EngineParts } from './engine-parts.js';
import { TransferTable } from './transfer-tables.js';

const HEADER = ['user_version', 'application_id'] as const;

export interface Handover {
  /** For each table with rowids, the highest that the source has generated or reserved, and its AUTOINCREMENT count. */
  readonly counters: readonly (readonly [table: string, highest: string, count: string | null])[];
  readonly settings?: { readonly header: readonly number[]; readonly statistics: Statistics } | undefined;
}

export function readHandover({ sqlite, connection, schema }: EngineParts): Handover {
  const counters = TransferTable.allOf(schema).flatMap(({ table }): Handover['counters'] => {
    if (table.rowid === 'none') return [];
    startCounting(sqlite, schema, table);
    const select = `SELECT CAST(CAST(seq AS INTEGER) AS TEXT) FROM ${SEQUENCES} WHERE name = ?`;
    const count = table.text.words.includes('AUTOINCREMENT') ? sqlite.prepare(select).pluck().get(table.name) : null;
    return [[table.name, String(table.highestRowid ?? 0n), typeof count === 'string' ? count : null]];
  });
  if (schema.catalog.resharding?.transfer?.tables !== 'replicated') return { counters };
  const header = HEADER.map((name) => connection.setting(name));
  return { counters, settings: { header, statistics: readStatistics(sqlite) } };
}

/**
 * A shard generates only ids that map to its own slots. So a slot's new shard must start above all that the source has
 * generated. So must the source, whose highest rows may have left. Returns the shard's floors after the switch.
 */
export function floorsAfter({ schema }: EngineParts, { counters }: Handover): Map<string, bigint> {
  const floors = new Map(schema.floors);
  for (const [table, highest] of counters) {
    if (BigInt(highest) > (floors.get(table) ?? 0n)) floors.set(table, BigInt(highest));
  }
  return floors;
}

/** Call it on a destination, once the rows are in their tables. */
export function takeOver(engine: EngineParts, { counters, settings }: Handover): void {
  const { sqlite } = engine;
  for (const [table, , count] of counters) {
    if (count === null) continue;
    // A replicated table has the same count everywhere, and a partitioned one's is the highest on any shard.
    const outdated = settings ? '1' : 'CAST(seq AS INTEGER) < :count';
    const params = { table, count: BigInt(count) };
    sqlite.prepare(`UPDATE ${SEQUENCES} SET seq = :count WHERE name = :table AND ${outdated}`).run(params);
    sqlite
      .prepare(`INSERT INTO ${SEQUENCES} SELECT :table, :count WHERE :table NOT IN (SELECT name FROM ${SEQUENCES})`)
      .run(params);
  }
  if (settings === undefined) return;
  for (const [at, name] of HEADER.entries()) sqlite.exec(`PRAGMA main.${name} = ${Number(settings.header[at])}`);
  installStatistics(engine, settings.statistics);
}
