// What every shard knows of the schema. It is plain data, never changed in place: a shard sends it to
// a client whose version is stale.

export type Placement =
  | { readonly type: 'single' }
  | { readonly type: 'partitioned'; readonly column: string }
  | { readonly type: 'replicated' };

/** A row of `sqlite_schema` that has SQL text, as the user wrote it. */
export interface SchemaObject {
  readonly type: 'table' | 'index' | 'view' | 'trigger';
  readonly name: string;
  readonly table: string;
  readonly sql: string;
}

export interface Catalog {
  /** Rises with each change, and is the same on all shards between transactions. A new database has 0. */
  readonly version: number;
  readonly shards: number;
  /** The shard of each of the 1,024 slots. */
  readonly slots: readonly number[];
  /** In an order in which they can be created. Leaves out SQLite's own tables and shadow tables. */
  readonly objects: readonly SchemaObject[];
  /** The tables that are not single, by the name that `objects` gives them. */
  readonly placements: readonly (readonly [table: string, placement: Placement])[];
  /** Names that placed tables lately left. A rebuilt table that takes such a name takes the placement too. */
  readonly vacated: readonly Vacancy[];
}

export interface Vacancy {
  readonly name: string;
  readonly placement: Placement;
  readonly by: 'drop' | 'rename';
}

const SLOT_COUNT = 1024;

export function emptyCatalog(shards: number): Catalog {
  const slots = Array.from({ length: SLOT_COUNT }, (_, slot) => slot % shards);
  return { version: 0, shards, slots, objects: [], placements: [], vacated: [] };
}
