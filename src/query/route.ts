// The interface between the planner and the transaction manager. A `Route` says how to run one statement, and
// `ShardAccess` is how that statement reaches the shards within its transaction.

import type { SystemTable } from '../protocol/inspection-messages.js';
import type { Operation, OperationResult } from '../protocol/operations.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import type { ReferenceCheck } from '../sql/constraints/obligations.js';
import type { Control } from '../sql/syntax/control.js';
import type { Value } from '../sql/values.js';

export type { Control };

export type StatementResult = Pick<OperationResult, 'columns' | 'rows' | 'changes' | 'lastInsertRowid'>;

/** A shard has undone a write, because it involves a row of another key through a constraint. */
export class SpansShards {}

export type DeferredCheck =
  /** A check of a foreign key that spans shards. */
  | ReferenceCheck
  /** The earlier checks of this child table are no longer needed. */
  | { readonly child: string; readonly needs: 'nothing' }
  /** A foreign key that the shards enforce may be violated without their knowing. */
  | { readonly needs: 'recount' };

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
  /** The rows of the statement's result are to be `ExactValue`s. */
  readonly wantsExactResults?: boolean | undefined;
  /** `PRAGMA defer_foreign_keys` has been turned on. */
  defersForeignKeys: boolean;
  /** Checks are only ever added. A rollback to a savepoint removes those that came after it. */
  readonly deferredChecks: DeferredCheck[];
  /**
   * Runs operations in order under the transaction's locks, and stops at the first that fails. Calls for different
   * shards run in parallel. The caller must rethrow any error that is not a `SprintError`.
   */
  send(shard: number, operations: readonly Operation[]): Promise<OperationResult[]>;
  /** If `steps` throws, waits for the operations that it has sent, and undoes them on every shard. */
  atomically<Result>(steps: () => Promise<Result>): Promise<Result>;
  /** Marks the whole transaction as rolled back, as `OR ROLLBACK` on a shard does. */
  rollBack(): void;
  /** Reads a system table, outside the transaction's locks. */
  readonly inspect?: ((table: SystemTable) => Promise<Value[][]>) | undefined;
}

/** One operation on one shard gives the answer. If `shard` is undefined, any shard can run it. */
export interface DirectRoute {
  readonly type: 'direct';
  readonly writes: boolean;
  readonly shard: number | undefined;
  readonly operation: Operation;
}

export type Route =
  | DirectRoute
  | {
      readonly type: 'distributed';
      readonly writes: boolean;
      /** A one-shot transaction may try this first. The shard answers 'spans' if that is not enough. */
      readonly fastPath?: DirectRoute;
      /** It only reads, and names no partition key for some table. Under locks, it would lock all of that table. */
      readonly readsAllKeys?: boolean;
      /** It only looks up single rows by a unique key, on whichever shard they are. */
      readonly isPointRead?: boolean;
      /** It runs this read, and leaves the rows in a cursor. */
      readonly spools?: DirectRoute;
      run(access: ShardAccess): Promise<StatementResult>;
    }
  | { readonly type: 'control'; readonly control: Control };

/** Wraps `access`, so that `edit` changes every operation on its way to a shard, and the time stays at `wallMs`. */
export function editingOperations(
  access: ShardAccess,
  edit: (operation: Operation, shard: number) => Operation,
  wallMs: number = access.wallMs,
): ShardAccess {
  const send: ShardAccess['send'] = (shard, operations) =>
    access.send(
      shard,
      operations.map((operation) => edit(operation, shard)),
    );
  return withOverrides(access, { wallMs, send });
}

export function withOverrides(
  access: ShardAccess,
  overrides: Pick<ShardAccess, 'send'> & Partial<Pick<ShardAccess, 'wallMs' | 'atomically' | 'wantsExactResults'>>,
): ShardAccess {
  return {
    wallMs: overrides.wallMs ?? access.wallMs,
    wantsExactResults: overrides.wantsExactResults ?? access.wantsExactResults,
    deferredChecks: access.deferredChecks,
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
    send: overrides.send,
    atomically: overrides.atomically ?? ((steps) => access.atomically(steps)),
    rollBack: () => access.rollBack(),
    inspect: access.inspect?.bind(access),
  };
}
