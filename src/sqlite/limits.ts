// The size limits of a shard. An operation that would pass one fails with LIMIT, and is undone.

import { SprintError } from '../runtime/sprint-error.js';
import type { Value } from '../sql/values.js';

const MEGABYTE = 2 ** 20;

export interface ShardLimits {
  /** The text, as UTF-8, and the blobs of one row that a statement writes. Replay and checkpoints ignore this limit. */
  readonly rowBytes: number;
  /** The rows that one statement returns. */
  readonly resultBytes: number;
  /** One transaction's changes to one shard, as the log holds them. */
  readonly transactionBytes: number;
  /** A shard's tables and indexes. */
  readonly shardBytes: number;
}

export const DEFAULT_LIMITS: ShardLimits = {
  rowBytes: 32 * MEGABYTE,
  resultBytes: 128 * MEGABYTE,
  transactionBytes: 1024 * MEGABYTE,
  shardBytes: 16_384 * MEGABYTE,
};

const ADVICE: Record<keyof ShardLimits, readonly [subject: string, remedy: string]> = {
  rowBytes: ['A row', 'Split the value over several rows.'],
  resultBytes: ['The result', 'Select fewer rows or columns, or read it with iterate.'],
  transactionBytes: ["The transaction's changes to one shard", 'Split it into several transactions.'],
  shardBytes: ['The shard', 'Delete rows, or partition its largest tables over more shards.'],
};

export function limitError(limits: ShardLimits, name: keyof ShardLimits): SprintError {
  const [subject, remedy] = ADVICE[name];
  return new SprintError('LIMIT', `${subject} would exceed the limit of ${limits[name] / MEGABYTE} MB. ${remedy}`);
}

/** Estimates a row's encoded size without encoding it. A character counts as one byte. */
export function bytesOf(row: readonly Value[]): number {
  let bytes = 8 * row.length;
  for (const value of row) {
    if (typeof value === 'string' || (typeof value === 'object' && value !== null)) bytes += value.length;
  }
  return bytes;
}
