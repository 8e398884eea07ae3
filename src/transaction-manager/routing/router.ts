// Turns a statement into a route, for one catalog.

import type { Catalog } from '../../sql/catalog.js';
import { controlIn } from '../../sql/control.js';
import { keyOf, shardOf } from '../../sql/keys.js';
import { ParameterList } from '../../sql/parameters.js';
import { parseStatement } from '../../sql/parse.js';
import { tokensOf } from '../../sql/tokens.js';
import type { Parameters, Value } from '../../sql/values.js';
import type { ConnectionState, Route } from '../route.js';

export class Router {
  readonly #catalog: Catalog;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  route(sql: string, params: Parameters | undefined, _state?: ConnectionState): Route {
    const tokens = tokensOf(sql);
    const statement = parseStatement(sql, tokens);
    const control = controlIn(statement, sql);
    if (control) return { type: 'control', control };
    const operation = { type: 'statement' as const, sql, params: new ParameterList(tokens).bind(params) };
    if (!/^(Create|Drop|Alter)/.test(statement.type)) {
      return { type: 'direct', writes: statement.type !== 'SelectStmt', shard: 0, operation };
    }
    const shards = Array.from({ length: this.#catalog.shards }, (_, shard) => shard);
    return {
      type: 'distributed',
      writes: true,
      run: async (session) => {
        await session.atomically(() => Promise.all(shards.map((shard) => session.send(shard, [operation]))));
        return { columns: [], rows: [], changes: 0, lastInsertRowid: 0 };
      },
    };
  }

  locate(_table: string, key: Value): number {
    return shardOf(keyOf(key), this.#catalog);
  }

  close(): void {}
}
