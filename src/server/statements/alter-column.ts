// libSQL's ALTER TABLE name ALTER COLUMN column TO definition, which drizzle-kit writes for its turso dialect. SQLite has
// no such statement, so the server rebuilds the table. Unlike in libSQL, the stored rows must meet the new definition.

import { randomUUID } from 'node:crypto';
import { NO_RESULT } from '../../query/plan.js';
import type { StatementResult } from '../../query/route.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { placementSql } from '../../sql/catalog/placement-statement.js';
import { Schema } from '../../sql/catalog/schema.js';
import { Table } from '../../sql/catalog/table.js';
import { quoteName, quoteString } from '../../sql/names.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import type { StatementQueue } from '../../transaction-manager/interactive/statement-queue.js';

const SAVEPOINT = 'alter_column';

export interface ColumnChange {
  /** In lower case, as is the column. */
  readonly table: string;
  readonly column: string;
  /** The column's whole definition, with its name. */
  readonly definition: string;
}

/** `words` are the statement's tokens in upper case. Returns undefined for any other statement. */
export function columnChangeIn(sql: string, words: readonly string[]): ColumnChange | undefined {
  if (
    words[0] !== 'ALTER' ||
    words[1] !== 'TABLE' ||
    words[3] !== 'ALTER' ||
    words[4] !== 'COLUMN' ||
    words[6] !== 'TO'
  )
    return undefined;
  const text = new SqlText(sql);
  const end = text.find(7, (word) => word === ',');
  if (text.name(7) === text.name(5) && text.words.slice(end).every((word) => word === ';'))
    return { table: text.name(2), column: text.name(5), definition: text.source([7, end]) };
  throw new SprintError(
    'SQLITE_ERROR',
    'ALTER COLUMN takes one definition after TO, which keeps the name of the column.',
  );
}

/** If it fails, it leaves the transaction as it found it. */
export async function alterColumn(statements: StatementQueue, change: ColumnChange): Promise<StatementResult> {
  const run = (sql: string): Promise<StatementResult> => statements.statement({ sql, params: undefined });
  const setting = async (name: string): Promise<unknown> => (await run(`PRAGMA ${name}`)).rows[0]?.[0];
  const [foreignKeys, legacyAlter] = [await setting('foreign_keys'), await setting('legacy_alter_table')];
  const { after, steps } = rebuildOf(await schemaOf(statements), change);
  await run(`SAVEPOINT ${SAVEPOINT}`);
  try {
    // Under these two settings, the rename leaves views, triggers and other tables' foreign keys as they are.
    await statements.script(['PRAGMA foreign_keys = OFF', 'PRAGMA legacy_alter_table = ON', ...steps]);
    const checks = foreignKeys && after.foreignKeys.length > 0;
    if (checks && (await run(`PRAGMA foreign_key_check(${quoteName(after.name)})`)).rows.length > 0)
      throw new SprintError('SQLITE_CONSTRAINT_FOREIGNKEY', 'FOREIGN KEY constraint failed');
  } catch (error) {
    await run(`ROLLBACK TO ${SAVEPOINT}`);
    throw error;
  } finally {
    const settings = [`PRAGMA foreign_keys = ${foreignKeys}`, `PRAGMA legacy_alter_table = ${legacyAlter}`];
    await statements.script([...settings, `RELEASE ${SAVEPOINT}`]);
  }
  return NO_RESULT;
}

/** The statement that this runs takes a lock, which keeps the schema as it is. */
async function schemaOf(statements: StatementQueue): Promise<Schema> {
  await statements.statement({ sql: 'SELECT 1', params: undefined });
  return new Schema(statements.shardAccess.catalog);
}

function rebuildOf(schema: Schema, change: ColumnChange): { after: Table; steps: string[] } {
  const before = schema.table(change.table);
  const [object, ...dependents] = schema.objectsOf(change.table);
  if (before === undefined) throw new SprintError('SQLITE_ERROR', `no such table: ${change.table}`);
  if ([object, ...dependents].some((each) => each?.temporary))
    throw new SprintError(
      'UNSUPPORTED',
      'ALTER COLUMN cannot change a temporary table, or one with a temporary trigger.',
    );
  const after = new Table(withDefinition(before, change), [], before.placement);
  // A name that has been used before would bring back the placement that its table had then.
  const old = `old ${randomUUID()}`;
  const copied = after.imageColumns.filter(({ name }) => before.column(name)).map(({ name }) => quoteName(name));
  const [name, nameAsText] = [quoteName(before.name), quoteString(before.name)];
  const sequence = [
    `DELETE FROM sqlite_sequence WHERE name = ${nameAsText}`,
    `UPDATE sqlite_sequence SET name = ${nameAsText} WHERE name = ${quoteString(old)}`,
  ];
  const steps = [
    `ALTER TABLE ${name} RENAME TO ${quoteName(old)}`,
    after.sql,
    placementSql(before.name, before.placement),
    // OR ABORT would pass the rows through the server. It is needed only to keep a conflict clause from dropping some.
    `INSERT ${/conflict/i.test(after.sql) ? 'OR ABORT ' : ''}INTO ${name} (${copied}) SELECT ${copied} FROM ${quoteName(old)}`,
    ...(before.autoIncrement && after.autoIncrement ? sequence : []),
    `DROP TABLE ${quoteName(old)}`,
    ...dependents.map(({ sql }) => sql),
  ];
  return { after, steps };
}

function withDefinition({ sql, columns }: Table, { column, definition }: ColumnChange): string {
  const text = new SqlText(sql);
  const items = text.items(text.words.indexOf('(')).slice(0, columns.length);
  const [start, end] = items.find(([first]) => text.name(first) === column) ?? [];
  const [first, last] = [text.tokens[start ?? -1]?.span, text.tokens[(end ?? 0) - 1]?.span];
  if (!first || !last) throw new SprintError('SQLITE_ERROR', `no such column: ${column}`);
  return sql.slice(0, first.offset) + definition + sql.slice(last.offset + last.length);
}
