import type { Catalog } from '../../../sql/catalog/catalog.js';
import type { ShardLimits } from '../../../sqlite/limits.js';
import type { SchemaMode } from '../capture/schema-rewriter.js';
import type { StatisticsHost } from '../statistics.js';

/** What a reshard uses of a shard's storage engine. */
export interface EngineParts extends StatisticsHost {
  readonly shard: number;
  readonly limits: ShardLimits;
  readonly committedCatalog: Catalog;
  ready(mode: SchemaMode): void;
  discardCompiled(): void;
}
