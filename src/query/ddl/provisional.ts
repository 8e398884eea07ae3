// A rebuild copies a table's rows into a new table, which is single, and only later shows what that table is for. So
// the copy gives it a provisional placement, beside the old table, and the rows stay on their shards.
//
// The placement becomes final if the table takes the name of one that was placed so. It is withdrawn, and the rows move
// to shard 0, before anything could tell that the table is not single: before a statement that uses the table in any
// way that a rebuild does not, before a procedure, and before the commit.

import { SprintError } from '../../runtime/sprint-error.js';
import { Analysis, isRowStatement } from '../../sql/analysis/analysis.js';
import { plainCopyIn } from '../../sql/analysis/plain-copy.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { placementIn } from '../../sql/catalog/placement-statement.js';
import { Schema } from '../../sql/catalog/schema.js';
import type { Table } from '../../sql/catalog/table.js';
import { fold } from '../../sql/names.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import { statementOf } from '../../sql/syntax/statement.js';
import type { ShardAccess } from '../route.js';
import { changePlacement } from './placement.js';

const STEPS_OF_REBUILD = new Set(['DropTableStmt', 'PragmaStmt', 'ExplainStmt']);

/** Whether nothing else in the schema names the table, so that only a statement which names it can use it. */
export function mayPlaceProvisionally({ catalog }: Schema, table: Table): boolean {
  const name = fold(table.name);
  return (
    !/["'`]/.test(name) &&
    !catalog.objects.some(
      (object) =>
        fold(object.table) !== name && fold(object.sql).includes(name) && new SqlText(object.sql).mentions(name),
    )
  );
}

/** The provisional placements that must be withdrawn before a statement runs. Without a statement, that is all. */
export function dueForWithdrawal(catalog: Catalog, sql?: string): string[] {
  const tables = catalog.placements.filter(([, { provisional }]) => provisional).map(([name]) => name);
  if (sql === undefined || tables.length === 0) return tables;
  try {
    const text = new SqlText(sql);
    return tables.filter((name) => text.mentions(fold(name)) && couldTell(new Schema(catalog), name, text));
  } catch (error) {
    // Nothing is known of a statement that cannot be analysed.
    if (error instanceof SprintError) return tables;
    throw error;
  }
}

export function withdraw(access: ShardAccess, tables: readonly string[]): Promise<void> {
  return access.atomically(async () => {
    for (const table of tables) await changePlacement(access, { table, placement: { type: 'single' } });
  });
}

/** Whether a statement that mentions the table could behave otherwise than if the table were single. */
function couldTell(schema: Schema, name: string, { sql, tokens }: SqlText): boolean {
  if (placementIn(tokens)) return false;
  const statement = statementOf(sql);
  const { node } = statement;
  if (node.type === 'AlterTableStmt') return node.body.type !== 'RenameToAlterTableBody';
  if (node.type === 'CreateIndexStmt') return node.unique;
  if (!isRowStatement(statement)) return !STEPS_OF_REBUILD.has(node.type);
  const table = schema.table(name);
  const analysis = new Analysis(schema, statement);
  if (!analysis.isFullyResolved || analysis.change?.write.table === table) return true;
  return analysis.sources.some(({ shape }) => shape === table) && plainCopyIn(analysis) === undefined;
}
