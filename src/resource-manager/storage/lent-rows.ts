// Lets one read see rows of other shards as if this shard held them: those of single tables on a shard other than 0,
// and those of partitioned tables on shard 0. The rows go into the shard's own copies of those tables, and are rolled
// back as soon as the read has ended.

import type { TableImages } from '../../protocol/operations.js';
import { isThrownBySqlite } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { unsupported } from '../../sqlite/errors.js';
import type { SchemaMode } from './capture/schema-rewriter.js';
import type { StorageEngine } from './engine.js';
import { changesOf, type RowChange, writeRows } from './row-changes/apply.js';

/** `mode` is the copy of the schema that the read needs. */
export function withLentRows<Result>(
  engine: StorageEngine,
  images: TableImages[],
  mode: SchemaMode,
  read: () => Result,
): Result {
  const { connection, schema } = engine;
  const changes = changesOf(schema, { type: 'apply', images });
  const lendable = engine.shard === 0 ? 'partitioned' : 'single';
  if (changes.some(({ table, before }) => before || table.placement !== lendable)) {
    throw new SprintError(
      'MISUSE',
      'Only partitioned rows can be lent to shard 0, and only single ones to the others.',
    );
  }
  if (!connection.inTransaction) {
    return connection.withoutForeignKeys(() => {
      connection.run('BEGIN');
      lend(engine, changes);
      return read();
    });
  }
  // SQLite cannot turn foreign keys off inside a transaction, so the rows are written under a schema that has none.
  engine.ready('unlinked');
  connection.run('SAVEPOINT s');
  try {
    lend(engine, changes);
    engine.ready(mode);
    return read();
  } finally {
    if (connection.inTransaction) {
      connection.run('ROLLBACK TO s');
      connection.run('RELEASE s');
    }
    engine.rolledBackTo(schema);
  }
}

function lend({ connection, rewriter }: StorageEngine, changes: readonly RowChange[]): void {
  rewriter.firing = 'none';
  try {
    writeRows(connection, changes);
  } catch (error) {
    // A trigger that names a missing table does not compile, even though it would not fire.
    throw isThrownBySqlite(error) ? unsupported(`Rows cannot be lent: ${error.message}`) : error;
  } finally {
    rewriter.firing = 'all';
  }
}
