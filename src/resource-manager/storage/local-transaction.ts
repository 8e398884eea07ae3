// A local transaction is the part of a transaction that runs on one shard's SQLite. It only executes operations: the
// caller holds the locks that each footprint names. Bad input throws a SprintError, and anything else thrown is a bug.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Footprint } from './compile/footprint.js';
import type { PreparedStatement } from './compile/prepared-statement.js';
import type { ObligationList } from './constraints/obligation-list.js';

/**
 * - `one-shot`: it ends before any other runs, so it is one SQLite transaction.
 * - `speculative`: the same, but it also keeps undo records, so that `undoCommit` can undo it after its commit.
 * - `interactive`: others run between its operations. It writes in place, and keeps undo records to roll back with.
 */
export type LocalTransactionKind = 'one-shot' | 'speculative' | 'interactive';

export interface LocalTransaction {
  /** The catalog, including this transaction's own changes to it. */
  readonly catalog: Catalog;
  /** The client's `PRAGMA foreign_keys`. It may change between operations. */
  foreignKeys: boolean;
  /** This compiles the operation against the live schema, so the caller must already hold the shared shard lock. */
  footprint(operation: Operation): Footprint;
  /** The statement is valid until the next operation of any local transaction. */
  prepare(sql: string): PreparedStatement;
  /**
   * Runs an operation. One that fails is undone as a statement is in SQLite. A runaway one ends with TIMEOUT after
   * `deadlineMs`. A caller that has already `prepared` the operation's statement can pass it, which saves a lookup.
   */
  run(operation: Operation, deadlineMs: number, prepared?: PreparedStatement): OperationResult;
  /**
   * While this is set, writes add their obligations to it, and may throw `SPANS`. The caller must then undo them.
   * Otherwise a write that has obligations is refused.
   */
  obligations: ObligationList | undefined;
  newObligationList(): ObligationList;
  /** Whether a failure has undone the whole local transaction, as `OR ROLLBACK` does. Only `abort` may follow. */
  readonly rolledBack: boolean;
  /** Whether it has run an operation that needs the shard to itself. */
  readonly exclusive: boolean;
  /** The size of its undo records. */
  readonly undoBytes: number;
  /** Checks the constraints that are due at commit, and returns the changeset if there is one. It changes nothing. */
  seal(): Uint8Array | undefined;
  /** Call `seal` first. The commit cannot fail. */
  commit(): void;
  abort(): void;
  /**
   * Undoes a committed local transaction that was neither one-shot nor exclusive. The caller must first have undone
   * every later one that wrote the same rows, and no exclusive one may have run since.
   */
  undoCommit(): void;
}
