// Keeps a procedure's statements to the rows of its key.

import type { StatementOperation } from '../resource-manager/operations.js';
import { BoundedCache } from './bounded-cache.js';
import type { Catalog } from './catalog.js';
import { ParameterList } from './parameters.js';
import { tokensOf } from './tokens.js';
import type { Key, Parameters } from './values.js';

export class Confinement {
  readonly #plans = new BoundedCache((sql) => new ParameterList(tokensOf(sql)));
  readonly catalog: Catalog;
  readonly shard: number;

  constructor(catalog: Catalog, shard: number) {
    this.catalog = catalog;
    this.shard = shard;
  }

  operation(sql: string, params: Parameters | undefined, key: Key): StatementOperation | 'single' {
    return { type: 'statement', sql, params: this.#plans.get(sql).bind(params), keys: [key] };
  }
}
