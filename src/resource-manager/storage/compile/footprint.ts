// A footprint says what an operation can touch, and so which locks it needs.

import type { LockScope } from '../../../sql/analysis/lock-scope.js';
import type { Value } from '../../../sql/values.js';

/** Tables go by their names in the catalog, and include those reached through views, triggers and foreign keys. */
export interface Footprint {
  readonly reads: readonly string[];
  readonly writes: readonly string[];
  /** Those of `reads` in which it only looks for a parent. If that is not on this shard, the client looks further. */
  readonly probes?: readonly string[];
  /** Whether the operation needs the shard to itself, from now until its transaction ends. */
  readonly exclusive: boolean;
  /** Whether the operation touches one table, and logs and undoes only the columns that it sets. */
  readonly simple?: boolean;
  /** Whether the operation may leave obligations for constraints that span shards. */
  readonly spans?: boolean;
  /** For a simple statement, gives the rows and columns that it touches, if its text shows them. */
  readonly scope?: (params: readonly Value[]) => LockScope | undefined;
}

export const NO_TABLES: Footprint = { reads: [], writes: [], exclusive: false };
export const WHOLE_SHARD: Footprint = { reads: [], writes: [], exclusive: true };
