// Recognizes the statements that use one of SQLite's own tables for which shard 0 alone would give a wrong answer:
// sqlite_sequence, of which each shard has its own, and the checks, such as pragma_foreign_key_check.

import type { Catalog } from '../catalog/catalog.js';
import type { Schema } from '../catalog/schema.js';
import type { Table } from '../catalog/table.js';
import { fold } from '../names.js';
import type { Analysis } from './analysis.js';

export const SEQUENCES = 'sqlite_sequence';
export const CHECKS: ReadonlySet<string> = new Set(['foreign_key_check', 'integrity_check', 'quick_check']);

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

/** Returns the pragma behind a table that has to check more than shard 0's SQLite does. */
export function sharedCheckIn(analysis: Analysis): string | undefined {
  if (shardZeroChecksAll(analysis.schema.catalog)) return undefined;
  return [...CHECKS].find((check) => namesIn(analysis).includes(`pragma_${check}`));
}

function namesIn({ sources, change }: Analysis): string[] {
  const read = sources.flatMap(({ relation }) => (relation.type === 'opaque' ? relation.name : []));
  return [...read, ...(change?.effects.opaque ?? [])].map(fold);
}
