// How a statement is to be run, and what its transaction offers for that.

import type { Operation, OperationResult } from '../protocol/operations.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import type { Control } from '../sql/syntax/control.js';

export type { Control };

export type StatementResult = Pick<OperationResult, 'columns' | 'rows' | 'changes' | 'lastInsertRowid'>;

/** An open transaction, as one of its statements sees it. */
export interface ShardAccess {
  /** Follows the catalogs that operations return. */
  readonly catalog: Catalog;
  /** The shard for work that any can do. */
  readonly anyShard: number;
  /** What is left of the transaction's time. */
  readonly remainingMs: number;
  /** The time in milliseconds since 1970. The router stops it for the length of a statement. */
  readonly wallMs: number;
  /** `PRAGMA defer_foreign_keys` has been turned on. */
  defersForeignKeys: boolean;
  /**
   * Runs operations in order under the transaction's locks, and stops at the first that fails. Sends to
   * different shards run side by side. An error that is no SprintError must be let through.
   */
  send(shard: number, operations: readonly Operation[]): Promise<OperationResult[]>;
  /** If `steps` throws, waits for its sends and undoes them on every shard. */
  atomically<Result>(steps: () => Promise<Result>): Promise<Result>;
  /** Dooms the whole transaction, as `OR ROLLBACK` on a shard does. */
  rollBack(): void;
}

export type Route =
  /** One operation on one shard gives the answer. With no shard named, any will do. */
  | {
      readonly type: 'direct';
      readonly writes: boolean;
      readonly shard: number | undefined;
      readonly operation: Operation;
    }
  | { readonly type: 'distributed'; readonly writes: boolean; run(access: ShardAccess): Promise<StatementResult> }
  | { readonly type: 'control'; readonly control: Control };

/** The same transaction, with every operation changed by `edit` on its way to a shard, and with the time stopped. */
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
