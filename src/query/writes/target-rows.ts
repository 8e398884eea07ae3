// Plans the query that finds the rows which an UPDATE or DELETE changes, so that the client need fetch no others.

import type { Analysis } from '../../sql/analysis/analysis.js';
import { quoteName } from '../../sql/names.js';
import { isVolatile } from '../../sql/syntax/functions.js';
import { contains } from '../../sql/syntax/tree.js';
import { namesOf } from '../executor/row-fetcher.js';
import type { Optimizations } from '../optimizations.js';
import { ReadPlan } from '../planner/read-plan.js';
import { direction } from '../planner/sql-pieces.js';

/** The query selects the table's `imageColumns`. Returns undefined if it might find other rows than the write. */
export function planTargetRows(analysis: Analysis, enabled: Optimizations): ReadPlan | undefined {
  const { schema, statement, isFullyResolved, change } = analysis;
  const { sql, node, renderer } = statement;
  const { table, target } = change?.write ?? {};
  if (!table || !target || !isFullyResolved || (node.type !== 'UpdateStmt' && node.type !== 'DeleteStmt'))
    return undefined;
  const from = 'from' in node ? node.from : undefined;
  const clauses = [node.with, from, node.whereClause, node.limit, ...(node.orderBy ?? [])];
  const views = analysis.sources.some(({ block }) => block.volatile && block.query.sql !== sql);
  if (views || clauses.some((clause) => clause && contains(clause, (each) => isVolatile(each, schema.functions))))
    return undefined;

  const text = (part: Parameters<typeof renderer.text>[1]) => renderer.text(sql, part);
  const alias = quoteName(target.alias);
  const qualified = (name: string): string => `${alias}.${quoteName(name)}`;
  let select = `SELECT ${namesOf(table.imageColumns).map(qualified)}`;
  select += ` ${from ? `${text(from)},` : 'FROM'} main.${quoteName(table.name)} AS ${alias}`;
  if (node.whereClause) select += ` WHERE ${text(node.whereClause)}`;
  const { limit, orderBy = [] } = node;
  if (limit && !limit.offset && !from && orderBy.every(({ expr }) => expr.type !== 'NumericLiteral')) {
    // Ties are broken by rowid, so that this query and the run in the scratch database pick the same rows.
    const terms = [
      ...orderBy.map((term) => text(term.expr) + direction(term)),
      ...namesOf(table.identity).map(qualified),
    ];
    select += ` ORDER BY ${terms} LIMIT ${text(limit.expr)}`;
  }
  return ReadPlan.ofPart(schema, enabled, renderer.within(sql, node.with ? [node.with] : [], select));
}
