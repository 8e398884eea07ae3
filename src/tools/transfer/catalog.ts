// Reads a database's catalog, which is its schema and placements.

import type { Database } from '../../client/database.js';
import { type Transaction, TransactionHandle } from '../../client/transaction.js';
import type { Catalog } from '../../sql/catalog/catalog.js';

export async function catalogIn(transaction: Transaction): Promise<Catalog> {
  return (await TransactionHandle.shardAccess(transaction)).catalog;
}

export function catalogOf(database: Database): Promise<Catalog> {
  return database.transaction(catalogIn);
}
