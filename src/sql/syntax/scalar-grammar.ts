// The closed grammar of scalar expressions: those whose value follows from their operands alone, on any connection.
// The planner evaluates an expression somewhere else than SQLite would only if it is in this grammar.

import type { Expr } from 'sqlite3-parser';
import { type FunctionKinds, isAggregate, isVolatile } from './functions.js';
import { nameIn } from './tree.js';

/** Whether the expression is in the grammar, given which names count as operands. */
export function isScalar(expr: Expr, functions: FunctionKinds, admitsName: (name: Expr) => boolean): boolean {
  if (nameIn(expr) !== undefined) return admitsName(expr);
  return (
    scalarOperands(expr, functions)?.every(
      (operand) => operand === undefined || isScalar(operand, functions, admitsName),
    ) ?? false
  );
}

/** The operands of a node of the grammar. Any other node, a name included, gives undefined. */
export function scalarOperands(expr: Expr, functions: FunctionKinds): readonly (Expr | undefined)[] | undefined {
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
      return expr.op === 'Match' || isVolatile(expr, functions) ? undefined : [expr.lhs, expr.rhs, expr.escape];
    case 'CaseExpr':
      return [expr.base, ...expr.whenThenPairs.flatMap(({ when, then }) => [when, then]), expr.elseExpr];
    case 'FunctionCallExpr':
      return expr.filterOver || isAggregate(expr, functions) || isVolatile(expr, functions)
        ? undefined
        : (expr.args ?? []);
    default:
      return undefined;
  }
}
