// Fills a shadow table with the rows that it had in another database, for an import. A full-text index cannot always be
// rebuilt instead: it may keep no copy of the text, or index only some of it. A write that the client has
// finished on a copy of a virtual table sends the changed rows in the same way.

import type { RefillOperation } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { checkRange } from '../../sqlite/integers.js';
import { limitError } from '../../sqlite/limits.js';
import type { Changeset } from './changeset/changeset.js';
import type { StorageEngine } from './engine.js';

/** The caller has the shard to itself, and undoes the operation if this throws. */
export function refill(
  engine: StorageEngine,
  changeset: Changeset,
  { table: name, rows, removed = [], first }: RefillOperation,
): void {
  const table = engine.schema.table(name);
  const fits = (row: readonly unknown[]): boolean =>
    row.length === table?.columns.length && table.key.every((position) => row[position] !== null);
  if (!table?.shadow || !rows.every(fits) || !removed.every(fits)) {
    throw new SprintError('MISUSE', `${name} is no shadow table with the columns of these rows.`);
  }
  engine.keyCheck.checkSingle(name);
  engine.ready('serving');
  // A virtual table caches what it has read, so it has to be reconnected, both now and after a rollback.
  engine.connection.schemaTouched = true;
  if (first) {
    const remove = (): string => `DELETE FROM ${table.reference} RETURNING ${table.keyOf(table.list())}`;
    for (const key of table.statement('refill delete', remove).all()) changeset.put(table, key, undefined);
  }
  for (const key of removed.map((row) => table.keyOf(row.map(checkRange)))) {
    table.statement('refill remove', () => table.deleteSql()).run(...key);
    changeset.put(table, key, undefined);
  }
  // The log gets each row as SQLite stored it.
  const insert = table.statement('refill insert', () => `${table.insertSql()} RETURNING ${table.list()}`);
  for (const row of rows) for (const stored of insert.all(...row.map(checkRange))) changeset.insert(table, stored);
  if (changeset.sizeBytes > engine.limits.transactionBytes) throw limitError(engine.limits, 'transactionBytes');
  engine.rewriter.reload();
}
