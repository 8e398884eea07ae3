// One transaction's local on a shard's SQLite. It only executes: the caller holds the locks that each
// footprint names. Bad input throws a SprintError, and anything else thrown is a bug.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import type { Footprint } from './compile/footprint.js';
import type { PreparedStatement } from './compile/prepared-statement.js';

/**
 * An `instant` local ends before any other runs, so it is one SQLite transaction. So is a `speculative` one, which
 * also keeps before-images for `undoCommit`. An `open` one applies its writes in place, while others run, and keeps
 * before-images to undo them.
 */
export type LocalTransactionKind = 'one-shot' | 'speculative' | 'interactive';

export interface LocalTransaction {
  /** With this local's own changes. */
  readonly catalog: Catalog;
  /** The client's `PRAGMA foreign_keys`. It may change between operations. */
  foreignKeys: boolean;
  /** Compiles against the live schema, so the caller already holds the shard, at least shared. */
  footprint(operation: Operation): Footprint;
  /** Valid until the next operation of any local. */
  prepare(sql: string): PreparedStatement;
  /**
   * A failed operation undoes itself as in SQLite. Past `deadlineMs`, a runaway one ends with TIMEOUT.
   * A caller that has `prepared` the operation's statement saves a search for it.
   */
  run(operation: Operation, deadlineMs: number, prepared?: PreparedStatement): OperationResult;
  /** A failure has undone the whole local, as `OR ROLLBACK` does. Only `abort` may follow. */
  readonly rolledBack: boolean;
  /** It has run an operation whose footprint is exclusive. */
  readonly exclusive: boolean;
  /** The size of its before-images. */
  readonly undoBytes: number;
  /** Checks what is due at commit, and returns the changes for `replay`, if any. It changes nothing. */
  seal(): Uint8Array | undefined;
  /** After `seal`. Cannot fail. */
  commit(): void;
  abort(): void;
  /**
   * Takes back a committed local that was neither `instant` nor `exclusive`. The caller has first taken back every
   * later local that wrote the same rows, and no exclusive local has run since.
   */
  undoCommit(): void;
}
