// SQLite evaluates a subquery of a write when it first needs its value, which can be after some rows have changed.
// A plan may work out a subquery beforehand only if that cannot make a difference.

import type { AstNode, Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { blocksOf, type Query } from '../../sql/binder/query.js';
import { argumentsOf, functionOf } from '../../sql/syntax/functions.js';
import { contains, withoutParentheses } from '../../sql/syntax/tree.js';

const ARITHMETIC = new Set(['Add', 'Subtract', 'Multiply', 'Divide', 'Concat']);

export function seesRowsBeforeChanges({ change, statement: { node } }: Analysis, query: Query): boolean {
  const sources = change ? blocksOf(query).flatMap((block) => block.sources) : [];
  if (!sources.some(({ shape }) => shape && change?.effects.writes.has(shape))) return true;
  // SQLite finds all the rows first if a WHERE has a subquery, and works out the first row's values before it writes.
  const where = 'whereClause' in node ? node.whereClause : undefined;
  if (where && contains(where, (each) => each === query.node)) return true;
  return (
    !query.correlated && node.type === 'UpdateStmt' && node.sets.some(({ expr }) => alwaysEvaluates(expr, query.node))
  );
}

function alwaysEvaluates(outer: Expr, select: AstNode | undefined): boolean {
  const expr = withoutParentheses(outer);
  if (expr.type === 'SubqueryExpr') return expr.select === select;
  const [first] = /^(coalesce|ifnull)$/.test(functionOf(expr)) ? argumentsOf(expr) : [];
  if (first) return alwaysEvaluates(first, select);
  // SQLite skips a subquery when the other operand is NULL, so that operand has to be a number.
  if (expr.type !== 'BinaryExpr' || !ARITHMETIC.has(expr.op) || expr.right.type !== 'NumericLiteral') return false;
  return alwaysEvaluates(expr.left, select);
}
