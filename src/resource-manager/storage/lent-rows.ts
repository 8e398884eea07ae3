// Lets one read see rows of single tables, which live on shard 0, as if this shard held them. The rows go into the
// shard's own, empty copies of those tables, in a SQLite transaction that is rolled back as soon as the read has ended.

import type { TableImages } from '../../protocol/operations.js';
import { isThrownBySqlite } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { unsupported } from '../../sqlite/errors.js';
import type { StorageEngine } from './engine.js';
import { changesOf, writeRows } from './row-changes/apply.js';

export function withLentRows<Result>(engine: StorageEngine, images: TableImages[], read: () => Result): Result {
  const { connection, rewriter, schema } = engine;
  const changes = changesOf(schema, { type: 'apply', images });
  const isPlaced = (name: string): boolean => schema.catalog.placements.some(([table]) => table === name);
  if (engine.shard === 0 || images.some(({ table }) => isPlaced(table)) || changes.some(({ before }) => before)) {
    throw new SprintError('MISUSE', 'Only rows of single tables can be lent, and only to shards other than 0.');
  }
  // SQLite cannot turn foreign keys off inside a transaction. The client then fetches the rows instead.
  if (connection.inTransaction) throw unsupported('Rows cannot be lent to a transaction that has the shard to itself.');
  return connection.withoutForeignKeys(() => {
    connection.run('BEGIN');
    rewriter.firing = 'none';
    try {
      writeRows(connection, changes);
    } catch (error) {
      // A trigger that names a missing table does not compile, even though it would not fire.
      throw isThrownBySqlite(error) ? unsupported(`Rows cannot be lent: ${error.message}`) : error;
    } finally {
      rewriter.firing = 'all';
    }
    return read();
  });
}
