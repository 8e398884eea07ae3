import type { Transactions } from './parts.js';
import type { Portion } from './population.js';
import type { Value } from './steps.js';

/** A database under test. The loader, the terminals and the checks are the same for every one. */
export interface System {
  readonly transactions: Transactions;
  /** How often a transaction has been started again after a conflict. */
  readonly retries: number;
  populate(portion: Portion): Promise<unknown>;
  /** Rows as arrays. The checks select only numbers. */
  query(sql: string, params: readonly Value[]): Promise<number[][]>;
  shardOf(warehouse: number): Promise<number>;
  /** Whether a transaction that ended in this error committed all the same. Throws the error if it is a fault. */
  settle(error: unknown): Promise<boolean>;
}
