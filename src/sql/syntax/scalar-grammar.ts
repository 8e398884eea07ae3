// The closed grammar of scalar expressions: those whose value follows from their operands alone, on any connection.
// The planner evaluates an expression somewhere else than SQLite would only if it is in this grammar.

import type { Expr } from 'sqlite3-parser';
import { isAggregate, isVolatile } from './functions.js';
import { nameIn } from './tree.js';

/** Whether the expression is in the grammar, given which names count as operands. */
export function isScalar(expr: Expr, admitsName: (name: Expr) => boolean): boolean {
  if (nameIn(expr) !== undefined) return admitsName(expr);
  return scalarOperands(expr)?.every((operand) => operand === undefined || isScalar(operand, admitsName)) ?? false;
}

/** The operands of a node of the grammar. Any other node, a name included, gives undefined. */
export function scalarOperands(expr: Expr): readonly (Expr | undefined)[] | undefined {
  switch (expr.type) {
    case 'NullLiteral':
    case 'NumericLiteral':
    case 'StringLiteral':
    case 'BlobLiteral':
    case 'KeywordLiteral':
    case 'CurrentDateLiteral':
    case 'CurrentTimeLiteral':
    case 'CurrentTimestampLiteral':
    case 'VariableExpr':
      return [];
    case 'UnaryExpr':
    case 'CastExpr':
    case 'CollateExpr':
    case 'IsNullExpr':
    case 'NotNullExpr':
      return [expr.expr];
    case 'ParenthesizedExpr':
      return expr.exprs;
    case 'BinaryExpr':
      return [expr.left, expr.right];
    case 'BetweenExpr':
      return [expr.lhs, expr.start, expr.end];
    case 'InListExpr':
      return [expr.lhs, ...(expr.rhs ?? [])];
    case 'LikeExpr':
      return expr.op === 'Like' || expr.op === 'Glob' ? [expr.lhs, expr.rhs, expr.escape] : undefined;
    case 'CaseExpr':
      return [expr.base, ...expr.whenThenPairs.flatMap(({ when, then }) => [when, then]), expr.elseExpr];
    case 'FunctionCallExpr':
      return expr.filterOver || isAggregate(expr) || isVolatile(expr) ? undefined : (expr.args ?? []);
    default:
      return undefined;
  }
}
