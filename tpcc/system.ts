import type { Transactions } from './parts.js';
import type { Portion } from './population.js';
import type { Value } from './steps.js';

/** A database under test. The loader, the terminals and the checks work through this, so they are the same for all. */
export interface System {
  readonly transactions: Transactions;
  /** How many times transactions have been retried after a conflict. */
  readonly retries: number;
  populate(portion: Portion): Promise<unknown>;
  /** Returns rows as arrays. The checks select only numbers. */
  query(sql: string, params: readonly Value[]): Promise<number[][]>;
  shardOf(warehouse: number): Promise<number>;
  /**
   * Finds out whether a transaction that ended in this error committed anyway. Rethrows an error that indicates a bug.
   */
  didCommit(error: unknown): Promise<boolean>;
}
