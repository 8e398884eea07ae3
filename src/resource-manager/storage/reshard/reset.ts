// Empties a shard that is outside the catalog, and gives one that is about to join the schema of shard 0.

import type { Catalog } from '../../../sql/catalog/catalog.js';
import { withoutTransfer } from '../../../sql/catalog/resharding.js';
import { quoteName } from '../../../sql/names.js';
import { createObject } from '../schema/create-object.js';
import {
  holdsTransfer,
  isSqlitesOwn,
  isVirtual,
  type SchemaRow,
  type ShardSchema,
  STATISTICS,
} from '../schema/schema.js';
import type { EngineParts } from './engine-parts.js';

export interface Description {
  readonly catalog: Catalog;
  readonly rows: readonly SchemaRow[];
}

/** A virtual table makes its own shadow tables, and the statistics come with the switch. */
export function describe({ catalog, rows }: ShardSchema): Description {
  return { catalog, rows: rows.filter((row) => !row.shadow && !holdsTransfer(row) && row.name !== STATISTICS) };
}

/** Without a description, the shard keeps its catalog, with which it answers clients that have missed its retirement. */
export function reset(engine: EngineParts, description: Description | undefined): void {
  const { sqlite, connection, schema } = engine;
  engine.discardCompiled();
  // Without their foreign keys, the tables can be dropped in any order.
  engine.ready('inert');
  connection.schemaTouched = true;
  for (const { type, name, shadow } of schema.rows) {
    if ((type === 'table' || type === 'view') && !shadow && !isSqlitesOwn(name)) {
      sqlite.exec(`DROP ${type} main.${quoteName(name)}`);
    }
  }
  engine.rewriter.reload();
  for (const row of description?.rows ?? []) {
    if (isVirtual(row) && row.sql !== null) sqlite.exec(row.sql);
    else createObject(sqlite, row);
  }
  engine.rewriter.reload();
  engine.adopt(description?.catalog ?? withoutTransfer(schema.catalog), new Map());
}
