// Reads a database's catalog, which is its schema and placements, and writes a placement as SQL.

import Sqlite from 'better-sqlite3';
import type { Database } from '../../client/database.js';
import { type Transaction, TransactionHandle } from '../../client/transaction.js';
import { LABEL } from '../../resource-manager/storage/checkpoint-file.js';
import type { Catalog, Placement } from '../../sql/catalog/catalog.js';
import { quoteName } from '../../sql/names.js';

export async function catalogIn(transaction: Transaction): Promise<Catalog> {
  return (await TransactionHandle.shardAccess(transaction)).catalog;
}

export function catalogOf(database: Database): Promise<Catalog> {
  return database.transaction(catalogIn);
}

/** The catalog of a shard's file, such as a checkpoint. */
export function catalogInFile(path: string): Catalog {
  const sqlite = new Sqlite(path, { readonly: true });
  try {
    return JSON.parse(String(sqlite.prepare(`SELECT catalog FROM ${LABEL}`).pluck().get()));
  } finally {
    sqlite.close();
  }
}

export function placementSql(table: string, placement: Placement): string {
  if (placement.type === 'partitioned')
    return `PARTITION TABLE ${quoteName(table)} ON (${quoteName(placement.column)})`;
  return `${placement.type === 'replicated' ? 'REPLICATE' : 'UNPARTITION'} TABLE ${quoteName(table)}`;
}
