// The interface between the planner and the transaction manager. A `Route` says how to run one statement, and
// `ShardAccess` is how that statement reaches the shards within its transaction.

import type { Operation, OperationResult } from '../protocol/operations.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import type { Control } from '../sql/syntax/control.js';

export type { Control };

export type StatementResult = Pick<OperationResult, 'columns' | 'rows' | 'changes' | 'lastInsertRowid'>;

/** An open transaction, as one of its statements sees it. */
export interface ShardAccess {
  /** The transaction's current catalog, which changes when an operation returns a new one. */
  readonly catalog: Catalog;
  /** The shard to use for work that any shard can do. */
  readonly anyShard: number;
  /** The time until the transaction's deadline. */
  readonly remainingMs: number;
  /** The time in milliseconds since 1970. The router holds it constant for the length of a statement. */
  readonly wallMs: number;
  /** `PRAGMA defer_foreign_keys` has been turned on. */
  defersForeignKeys: boolean;
  /**
   * Runs operations in order under the transaction's locks, and stops at the first that fails. Calls for different
   * shards run in parallel. The caller must rethrow any error that is not a `SprintError`.
   */
  send(shard: number, operations: readonly Operation[]): Promise<OperationResult[]>;
  /** If `steps` throws, waits for the operations that it has sent, and undoes them on every shard. */
  atomically<Result>(steps: () => Promise<Result>): Promise<Result>;
  /** Marks the whole transaction as rolled back, as `OR ROLLBACK` on a shard does. */
  rollBack(): void;
}

export type Route =
  /** One operation on one shard gives the answer. If `shard` is undefined, any shard can run it. */
  | {
      readonly type: 'direct';
      readonly writes: boolean;
      readonly shard: number | undefined;
      readonly operation: Operation;
    }
  | { readonly type: 'distributed'; readonly writes: boolean; run(access: ShardAccess): Promise<StatementResult> }
  | { readonly type: 'control'; readonly control: Control };

/** Wraps `access`, so that `edit` changes every operation on its way to a shard, and the time stays at `wallMs`. */
export function editingOperations(
  access: ShardAccess,
  edit: (operation: Operation, shard: number) => Operation,
  wallMs: number = access.wallMs,
): ShardAccess {
  return {
    wallMs,
    get catalog() {
      return access.catalog;
    },
    get anyShard() {
      return access.anyShard;
    },
    get remainingMs() {
      return access.remainingMs;
    },
    get defersForeignKeys() {
      return access.defersForeignKeys;
    },
    set defersForeignKeys(defers) {
      access.defersForeignKeys = defers;
    },
    send: (shard, operations) =>
      access.send(
        shard,
        operations.map((operation) => edit(operation, shard)),
      ),
    atomically: (steps) => access.atomically(steps),
    rollBack: () => access.rollBack(),
  };
}
