// Reads a database's catalog, which is its schema and placements.

import Sqlite from 'better-sqlite3';
import type { Database } from '../../client/database.js';
import { type Transaction, TransactionHandle } from '../../client/transaction.js';
import { LABEL } from '../../resource-manager/storage/checkpoint-file.js';
import type { Catalog } from '../../sql/catalog/catalog.js';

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
