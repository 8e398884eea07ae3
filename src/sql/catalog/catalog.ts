// The catalog is the schema and the tables' placements, which every shard stores. It is plain data that is never
// changed in place. A shard sends it to a client whose version is stale.

import type { ErrorCode } from '../../runtime/sprint-error.js';

export type Placement = (
  | { readonly type: 'single' }
  | { readonly type: 'partitioned'; readonly column: string }
  | { readonly type: 'replicated' }
) & {
  /** The table counts as single, and is placed so only while it may be part of a rebuild. No commit leaves it so. */
  readonly provisional?: true | undefined;
};

/** A row of `sqlite_schema` that has SQL text, as the user wrote it. */
export interface SchemaObject {
  readonly type: 'table' | 'index' | 'view' | 'trigger';
  readonly name: string;
  readonly table: string;
  readonly sql: string;
  /** Set for an object that will be dropped when its transaction ends. */
  readonly temporary?: true;
}

export interface Catalog {
  /** The version rises with each change, and is the same on all shards between transactions. It starts at 0. */
  readonly version: number;
  readonly shards: number;
  /** Each partition key maps to one of 1,024 slots. This list gives the shard of each slot. */
  readonly slots: readonly number[];
  /** The objects, in an order in which they can be created, without SQLite's own tables and shadow tables. */
  readonly objects: readonly SchemaObject[];
  /** The partitioned and replicated tables, by the names that `objects` gives them. All others are single. */
  readonly placements: readonly (readonly [table: string, placement: Placement])[];
  /**
   * The names of partitioned or replicated tables that were recently dropped or renamed. A rebuilt table that takes
   * such a name inherits the placement.
   */
  readonly vacated: readonly Vacancy[];
  /** A catalog that has never had a global index lacks this list. */
  readonly globalIndexes?: readonly GlobalIndex[];
  /** The procedures that are in force. Until the first deploy, each node runs those that it started with. */
  readonly deployment?: Deployment;
  /** The reshard that is under way. */
  readonly resharding?: Resharding | undefined;
  /** A catalog lacks this until its first reshard begins. */
  readonly resharded?: Resharded;
}

export interface Resharding {
  /** The version of the catalog in which the reshard began. */
  readonly id: number;
  /** The number of shards before and after. */
  readonly from: number;
  readonly to: number;
  /** The shard that each slot will have at the end. */
  readonly slots: readonly number[];
  /** How many slots change their shard. */
  readonly totalSlots: number;
  /** How many rows the earlier transfers have copied. */
  readonly copiedRows: number;
  readonly transfer?: Transfer | undefined;
}

/** The copying of one shard's rows to other shards. Any change of the catalog but a switch of slots cancels it. */
export interface Transfer {
  /** The version of the catalog in which the transfer began. */
  readonly id: number;
  readonly source: number;
  /** Replicated tables go to the shards that are about to join, and partitioned ones to the new shards of their slots. */
  readonly tables: 'replicated' | 'partitioned';
  /** The source's slots below this one have been switched. */
  readonly below: number;
}

export interface Resharded {
  /** The highest number of shards that any reshard has needed. Those from `shards` on are about to join, or retired. */
  readonly opened: number;
  /** The version of the catalog in which a slot last changed its shard, or 0. */
  readonly switchedAt: number;
  /** Once the latest reshard has ended: how many rows it copied and, if it was given up, why. */
  readonly copiedRows?: number;
  readonly failure?: { readonly code: ErrorCode; readonly message: string } | undefined;
}

export interface Deployment {
  /** A digest of the code. */
  readonly version: string;
  /** The version of the catalog that the deploy made. It orders deploys, since the same code can come back. */
  readonly serial: number;
}

export interface GlobalIndex {
  /** The name of the hidden table that holds the entries. */
  readonly name: string;
  readonly table: string;
  /** The index's name. One that a constraint made has its position among the table's indexes instead. */
  readonly index: string | number;
}

export interface Vacancy {
  readonly name: string;
  readonly placement: Placement;
  readonly by: 'drop' | 'rename';
}

export const SLOT_COUNT = 1024;

export function emptyCatalog(shards: number): Catalog {
  const slots = Array.from({ length: SLOT_COUNT }, (_, slot) => slot % shards);
  return { version: 0, shards, slots, objects: [], placements: [], vacated: [] };
}

export function laterDeployment(one: Deployment | undefined, other: Deployment | undefined): Deployment | undefined {
  return other && other.serial > (one?.serial ?? -1) ? other : one;
}

/** Whether rows lie on the same shards under both. The keys must be spelled alike. */
export function isSamePlacement(one: Placement, other: Placement): boolean {
  return one.type === 'partitioned' && other.type === 'partitioned'
    ? one.column === other.column
    : one.type === other.type;
}
