// When only the first rows of one table can matter, each shard sends just its own first rows. The grammar is:
//
//   SELECT anything FROM table WHERE scalar conditions on the table ORDER BY scalar terms of the table
//
// with a LIMIT, or as the operand of EXISTS or a scalar subquery. Any number of `SELECT anything FROM (…)`, as
// subqueries or views, may stand between the two.

import type { AstNode, Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { isConstant } from '../../sql/analysis/constants.js';
import { isAggregated, isDistinct, outputFor, type SelectBlock, type Source } from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import { isScalar } from '../../sql/syntax/scalar-grammar.js';
import { bare, contains, withoutParentheses } from '../../sql/syntax/tree.js';
import { ownOrder } from './inherited-order.js';
import { clause, direction, fieldText, shardLimit } from './sql-pieces.js';
import { seesRowsBeforeChanges } from './write-order.js';

/** The ORDER BY and LIMIT for a fetch that already has all of the block's conditions as filters. */
export function firstRows(analysis: Analysis, source: Source): string | undefined {
  const { block } = source;
  const filtersAll = block.conditions.every(({ test }) => 'type' in test && isOverSource(source, test));
  if (!isRowByRow(block) || !filtersAll || !seesRowsBeforeChanges(analysis, block.query)) return undefined;
  const limit = rowsNeeded(analysis, block);
  const terms = ownOrder(block).map((term) => {
    const text = sortKey(analysis, source, term.expr);
    return text && text + direction(term);
  });
  if (limit === undefined || !terms.every((term) => term !== undefined)) return undefined;
  return `${clause('ORDER BY', terms)} LIMIT ${limit}`;
}

/** Whether an expression is scalar, and names only columns of the source. */
export function isOverSource(source: Source, expr: Expr): boolean {
  return isScalar(expr, source.block.functions, (name) => {
    const reference = source.block.references.get(name);
    return reference?.type === 'word' || (reference?.type === 'field' && reference.field.source === source);
  });
}

/** Each row of its one source that meets the conditions makes one row of the result. */
function isRowByRow(block: SelectBlock): boolean {
  const { query, sources, windows, node } = block;
  const isLone = node?.type === 'SelectFrom' && query.blocks.length === 1 && !query.recursive && sources.length === 1;
  return isLone && !isAggregated(block) && !isDistinct(block) && windows.length === 0;
}

function rowsNeeded(analysis: Analysis, block: SelectBlock): string | undefined {
  const { node, sql, parent } = block.query;
  const limit = node?.limit;
  if (limit) {
    const isFixed = isConstant(block, limit.expr) && (!limit.offset || isConstant(block, limit.offset));
    return isFixed ? shardLimit(limit, (part) => analysis.statement.renderer.text(sql, part)) : undefined;
  }
  if (parent === undefined) return undefined;
  if (parent.sources.some(({ relation }) => relation.type === 'query' && relation.query === block.query)) {
    const passesAllOn = isRowByRow(parent) && parent.conditions.length === 0 && ownOrder(parent).length === 0;
    return passesAllOn && seesRowsBeforeChanges(analysis, parent.query) ? rowsNeeded(analysis, parent) : undefined;
  }
  const root = parent.query.node ?? analysis.statement.node;
  // SQLite reads `x IN ((SELECT …))` as `x IN (SELECT …)`.
  const isOperand = (each: AstNode): boolean =>
    (each.type === 'ExistsExpr' || each.type === 'SubqueryExpr') && each.select === node;
  const isListed = (each: AstNode): boolean =>
    each.type === 'InListExpr' && !!each.rhs?.some((item) => isOperand(withoutParentheses(item)));
  return contains(root, isOperand) && !contains(root, isListed) ? '1' : undefined;
}

/** A sort key is a column, or a call or arithmetic over the table, so that it cannot pass for a column's number. */
function sortKey({ statement: { renderer } }: Analysis, source: Source, term: Expr): string | undefined {
  const { block } = source;
  const output = outputFor(block, term, 'order');
  const inner = withoutParentheses(term);
  const collate = output && inner.type === 'CollateExpr' ? ` COLLATE ${quoteName(inner.collation)}` : '';
  if (output?.field) return fieldText(output.field) + collate;
  const expr = output ? output.expr : term;
  if (expr === undefined || !isOverSource(source, expr)) return undefined;
  const top = bare(expr);
  const isArithmetic = top.type === 'BinaryExpr' && /^(Add|Subtract|Multiply|Divide|Concat|Arrow\w+)$/.test(top.op);
  const isKey = block.references.get(top)?.type === 'field' || top.type === 'FunctionCallExpr' || isArithmetic;
  return isKey ? `(${renderer.text(block.query.sql, expr)})${collate}` : undefined;
}
