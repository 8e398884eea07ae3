// SQLite evaluates a subquery of a write when it first needs its value, which can be after some rows have changed.
// A plan may work out a subquery beforehand only if that cannot make a difference.

import type { AstNode, Expr } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import { blocksOf, type Query, type Source } from '../../sql/binder/query.js';
import { argumentsOf, functionOf } from '../../sql/syntax/functions.js';
import { contains, withoutParentheses } from '../../sql/syntax/tree.js';

const ARITHMETIC = new Set(['Add', 'Subtract', 'Multiply', 'Divide', 'Concat']);

export function seesRowsBeforeChanges({ change, statement: { node } }: Analysis, query: Query): boolean {
  const sources = change ? blocksOf(query).flatMap((block) => block.sources) : [];
  // A virtual table may be written by a trigger, or keep its content in a table that is.
  const mayChange = ({ shape, relation }: Source): boolean =>
    relation.type === 'opaque' || (!!shape && !!change?.effects.writes.has(shape));
  if (!sources.some(mayChange)) return true;
  // SQLite finds all the rows first if a WHERE has a subquery, though it overlooks one under COLLATE.
  const where = 'whereClause' in node ? node.whereClause : undefined;
  const holdsQuery = (part: AstNode): boolean => contains(part, (each) => each === query.node);
  if (where && holdsQuery(where)) return !contains(where, (each) => each.type === 'CollateExpr' && holdsQuery(each));
  // It also works out all values of the first row before it writes that.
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
