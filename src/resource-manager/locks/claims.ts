// The locks that an operation needs, under one catalog: its tables come from its footprint, its keys from its
// sender, and its extent from its text.

import { SprintError } from '../../runtime/sprint-error.js';
import { Analysis, isRowStatement } from '../../sql/analysis.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import type { Catalog } from '../../sql/catalog.js';
import { Confinement } from '../../sql/confinement.js';
import { type Extent, type ExtentOf, extentOf, READS_ALL, WRITES_ALL } from '../../sql/extent.js';
import { Schema } from '../../sql/schema.js';
import { statementOf } from '../../sql/statement.js';
import type { Operation } from '../operations.js';
import type { Footprint } from '../sqlite/work.js';
import type { Claim, TableClaim } from './lock-table.js';

/** A longer statement is likely a bulk load, and not worth parsing again. */
const MAX_ANALYSED_CHARACTERS = 2000;

export class Claims {
  readonly catalog: Catalog;
  /** Gives the keys of a procedure's statements. */
  readonly confinement: Confinement;
  readonly #partitioned: ReadonlySet<string>;
  readonly #extents: BoundedCache<ExtentOf | null>;

  constructor(catalog: Catalog, shard: number) {
    const schema = new Schema(catalog);
    const partitioned = catalog.placements.filter(([, { type }]) => type === 'partitioned');
    this.catalog = catalog;
    this.confinement = new Confinement(schema, shard);
    this.#partitioned = new Set(partitioned.map(([table]) => table));
    this.#extents = new BoundedCache((sql) => analyse(schema, sql) ?? null);
  }

  touchesPartitioned({ reads, writes }: Footprint): boolean {
    return [...reads, ...writes].some((table) => this.#partitioned.has(table));
  }

  /** Unless it is `fine`, the claim is for all rows and columns of its keys. */
  claim(operation: Operation, { reads, writes, exclusive, simple }: Footprint, fine: boolean): Claim {
    const extent = fine && simple ? this.#extentOf(operation) : undefined;
    const tables: TableClaim[] = [];
    for (const table of writes) tables.push(this.#on(table, operation, extent ?? WRITES_ALL));
    for (const table of reads)
      if (!writes.includes(table)) tables.push(this.#on(table, operation, extent ?? READS_ALL));
    return { exclusive, tables };
  }

  #on(table: string, operation: Operation, extent: Extent): TableClaim {
    return { table, keys: 'keys' in operation && this.#partitioned.has(table) ? operation.keys : undefined, extent };
  }

  #extentOf(operation: Operation): Extent | undefined {
    if (operation.type !== 'statement' || operation.images || operation.exact) return undefined;
    if (operation.sql.length > MAX_ANALYSED_CHARACTERS) return undefined;
    return this.#extents.get(operation.sql)?.(operation.params);
  }
}

function analyse(schema: Schema, sql: string): ExtentOf | undefined {
  try {
    const statement = statementOf(sql);
    return isRowStatement(statement) ? extentOf(new Analysis(schema, statement)) : undefined;
  } catch (error) {
    // SQLite has compiled it, so it can run, under coarser locks.
    if (error instanceof SprintError) return undefined;
    throw error;
  }
}
