import type { LockScope } from '../../../sql/analysis/lock-scope.js';
import type { Value } from '../../../sql/values.js';

/** The tables that an operation can touch, through views, triggers and foreign keys, by their catalog names. */
export interface Footprint {
  readonly reads: readonly string[];
  readonly writes: readonly string[];
  /** It needs the shard to itself, from now until its local ends. */
  readonly exclusive: boolean;
  /** It touches one table, and logs and undoes only the columns that it sets. */
  readonly simple?: boolean;
  /** The rows and columns of that table, if the statement's text tells them. */
  readonly scope?: (params: readonly Value[]) => LockScope | undefined;
}

export const NO_TABLES: Footprint = { reads: [], writes: [], exclusive: false };
export const WHOLE_SHARD: Footprint = { reads: [], writes: [], exclusive: true };
