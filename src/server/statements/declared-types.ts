// Finds the names and declared types of a statement's result columns. The shards report only the names, so the server
// compiles the statement over empty tables, in a SQLite of its own. That SQLite runs nothing but the schema.

import Sqlite from 'better-sqlite3';
import { SchemaSubset } from '../../query/executor/schema-subset.js';
import { isError, isThrownBySqlite } from '../../runtime/realm.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import type { SchemaObject } from '../../sql/catalog/catalog.js';
import type { Schema } from '../../sql/catalog/schema.js';
import type { Column } from '../protocol/messages.js';

/** It has the objects of one schema that statements have needed so far. */
class EmptyDatabase {
  readonly schema: Schema;
  readonly #sqlite = new Sqlite(':memory:');
  readonly #created = new Set<SchemaObject>();

  constructor(schema: Schema) {
    this.schema = schema;
    this.#sqlite.pragma('foreign_keys = OFF');
    schema.functions.defineIn(this.#sqlite, () => {});
  }

  columnsOf(sql: string): Column[] | undefined {
    try {
      for (const object of new SchemaSubset(this.schema, [sql], true).takeNew()) {
        if (!this.#created.has(object)) this.#sqlite.exec(object.sql);
        this.#created.add(object);
      }
      const statement = this.#sqlite.prepare(sql);
      return statement.reader ? statement.columns().map(({ name, type }) => ({ name, decltype: type })) : [];
    } catch (error) {
      // The driver itself throws a RangeError for a second statement.
      if (isThrownBySqlite(error) || (isError(error) && error.name === 'RangeError')) return undefined;
      throw error;
    }
  }

  close(): void {
    this.#sqlite.close();
  }
}

const caches = new WeakMap<Schema, BoundedCache<{ columns: Column[] | undefined }>>();
let latest: EmptyDatabase | undefined;

/**
 * Returns undefined if the statement has a mistake, or needs what only the shards have. It must be a SELECT, INSERT,
 * UPDATE or DELETE, because a pragma acts as soon as it is compiled.
 */
export function compiledColumns(schema: Schema, sql: string): readonly Column[] | undefined {
  let cache = caches.get(schema);
  if (cache === undefined) {
    cache = new BoundedCache((text) => ({ columns: databaseFor(schema).columnsOf(text) }));
    caches.set(schema, cache);
  }
  return cache.get(sql).columns;
}

function databaseFor(schema: Schema): EmptyDatabase {
  if (latest?.schema === schema) return latest;
  latest?.close();
  latest = new EmptyDatabase(schema);
  return latest;
}
