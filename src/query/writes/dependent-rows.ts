// Decides of which tables a write in the client needs only some rows: those that its own clauses read, and the dependent
// rows that its constraints and triggers turn out to look for. Any other table is fetched whole.

import type { Analysis } from '../../sql/analysis/analysis.js';
import type { Table } from '../../sql/catalog/table.js';
import { contains, isSubquery } from '../../sql/syntax/tree.js';
import { MissingRows } from '../executor/missing-rows.js';
import type { Program } from '../executor/program.js';
import { shardsHolding } from '../executor/row-fetcher.js';
import type { PlanStep } from '../plan.js';
import { embedsInsertedJson } from './upsert-subtypes.js';

/**
 * Whether `MissingRows` can watch the statement. With a trigger on its table, SQLite works out all the rows of a write
 * before it changes the first. That makes an inserted value lose its JSON subtype, and a subquery see no changed row.
 */
export function canFindDependentRows({ change, sources }: Analysis, program: Program): boolean {
  if (change === undefined) return true;
  const { write, effects } = change;
  const { node } = write;
  const where = 'whereClause' in node ? node.whereClause : undefined;
  // SQLite does the same by itself for an INSERT that reads its table, and for a subquery in WHERE unless under COLLATE.
  const seesChanges =
    write.kind === 'insert'
      ? sources.some(
          ({ relation, shape }) =>
            relation.type === 'table' && shape !== write.table && !!shape && effects.writes.has(shape),
        )
      : !!where && contains(where, (each) => each.type === 'CollateExpr' && contains(each, isSubquery));
  return effects.areTriggersResolved && !seesChanges && !embedsInsertedJson(write) && MissingRows.canWatch(program);
}

/** `gathered` are the tables of which the statement's own clauses fetch the rows that they need. */
export function partialTables(
  { change, schema }: Analysis,
  program: Program,
  gathered: ReadonlySet<Table>,
): Set<Table> {
  const effects = change?.effects;
  const parents = [...(effects?.foreignKeys ?? [])].flatMap(({ parent }) => schema.table(parent) ?? []);
  const dependent = new Set([...(effects?.tables ?? []), ...parents]);
  // Where SQLite's program and our own analysis disagree about a table, all of it is fetched.
  const isForeseen = (table: Table): boolean =>
    program.writes.has(table) ? !!effects?.writes.has(table) : dependent.has(table) || gathered.has(table);
  return new Set([...program.tables].filter((table) => isForeseen(table) && !effects?.scannedByTriggers.has(table)));
}

export function explainDependentRows({ change, schema }: Analysis, partial: ReadonlySet<Table>): PlanStep[] {
  return [...partial]
    .filter((table) => change?.effects.tables.has(table))
    .map((table) => [
      'gather',
      shardsHolding(table, schema.catalog),
      `the rows of ${table.name} that constraints and triggers look for`,
    ]);
}
