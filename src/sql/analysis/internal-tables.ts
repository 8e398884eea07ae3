// Recognizes the statements that use one of SQLite's own tables for which shard 0 alone would give a wrong answer:
// sqlite_sequence, of which each shard has its own, the checks, such as pragma_foreign_key_check, and the counts of pages.

import type { Catalog } from '../catalog/catalog.js';
import type { Schema } from '../catalog/schema.js';
import type { Table } from '../catalog/table.js';
import { fold } from '../names.js';
import type { Analysis } from './analysis.js';

export const SEQUENCES = 'sqlite_sequence';
export const CHECKS: ReadonlySet<string> = new Set(['foreign_key_check', 'integrity_check', 'quick_check']);

/** The pragmas whose answer is the sum of the shards' answers. */
export const PAGE_COUNTS: ReadonlySet<string> = new Set(['page_count', 'freelist_count']);

export const PAGE_STATISTICS = 'dbstat';

/** Whether any shard but 0 holds rows. */
export function isSpread({ shards, placements }: Catalog): boolean {
  return shards > 1 && placements.some(([, { type }]) => type !== 'single');
}

/** The partitioned and replicated tables that have AUTOINCREMENT. */
export function countedOnEveryShard(schema: Schema): Table[] {
  return schema.catalog.placements
    .flatMap(([name]) => schema.table(name) ?? [])
    .filter(({ autoIncrement }) => autoIncrement);
}

export function usesSharedSequences(analysis: Analysis): boolean {
  return namesIn(analysis).includes(SEQUENCES) && countedOnEveryShard(analysis.schema).length > 0;
}

function shardZeroChecksAll({ shards, placements, globalIndexes = [] }: Catalog): boolean {
  return globalIndexes.length === 0 && (shards === 1 || placements.every(([, { type }]) => type !== 'partitioned'));
}

/** Returns the name of a table that has to check or count more than shard 0's SQLite does. */
export function sharedReportIn(analysis: Analysis): string | undefined {
  const { catalog } = analysis.schema;
  const pragmas = [...(shardZeroChecksAll(catalog) ? [] : CHECKS), ...(isSpread(catalog) ? PAGE_COUNTS : [])];
  const shared = [...pragmas.map((name) => `pragma_${name}`), ...(isSpread(catalog) ? [PAGE_STATISTICS] : [])];
  return namesIn(analysis).find((name) => shared.includes(name));
}

function namesIn({ sources, change }: Analysis): string[] {
  const read = sources.flatMap(({ relation }) => (relation.type === 'opaque' ? relation.name : []));
  return [...read, ...(change?.effects.opaque ?? [])].map(fold);
}
