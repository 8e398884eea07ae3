// Recognizes and evaluates constants: expressions, parameters included, that have one value for a whole statement.

import type Sqlite from 'better-sqlite3';
import type { Expr } from 'sqlite3-parser';
import { invariant } from '../../runtime/invariant.js';
import { isThrownBySqlite } from '../../runtime/realm.js';
import type { SelectBlock } from '../binder/query.js';
import type { Column, Table } from '../catalog/table.js';
import { isDated } from '../syntax/functions.js';
import { parseStatement } from '../syntax/parse.js';
import { type Renderer, Template } from '../syntax/render.js';
import { isScalar } from '../syntax/scalar-grammar.js';
import { bare, contains } from '../syntax/tree.js';
import { NO_FUNCTIONS, type UserFunctions } from '../user-functions/user-functions.js';
import { type ExactValue, toExact, type Value } from '../values.js';

/** An expression with the text that it was parsed from. */
export interface Term {
  readonly expr: Expr;
  /** The text that `expr` points into. */
  readonly sql: string;
  /** The application's functions that `expr` may call. Without them, such a call has no value. */
  readonly functions?: UserFunctions | undefined;
}

/**
 * Returns undefined if SQLite fails to evaluate the term. The statement may never evaluate it, so a shard decides
 * whether that is an error. The failure of an application's function is thrown.
 */
export type Evaluate = (params: readonly Value[]) => ExactValue | undefined;

/** A date function is no constant here, since the statement's time is not known until it runs. */
export function isConstant(block: SelectBlock, expr: Expr): boolean {
  const isWord = (name: Expr): boolean => block.references.get(name)?.type === 'word';
  return isScalar(expr, block.functions, isWord) && !contains(expr, isDated);
}

export function termIn({ query, functions }: SelectBlock, expr: Expr): Term {
  return { expr, sql: query.sql, functions };
}

/** The value of a literal that JavaScript is sure to read as SQLite does. */
export function literalValue(expr: Expr): ExactValue | undefined {
  switch (expr.type) {
    case 'NullLiteral':
      return null;
    case 'StringLiteral':
      return expr.value;
    case 'BlobLiteral':
      return expr.bytes;
    case 'NumericLiteral':
      return /^\d{1,18}$/.test(expr.value) ? BigInt(expr.value) : undefined;
    case 'UnaryExpr': {
      const value = expr.op === 'Negative' ? literalValue(expr.expr) : undefined;
      return typeof value === 'bigint' ? -value : undefined;
    }
    default:
      return undefined;
  }
}

/** Returns the expression that an INSERT stores in a column that it leaves out. */
export function defaultOf(table: Table, column: Column, functions?: UserFunctions): Term {
  const sql = `VALUES (${(column !== table.id && column.defaultSql) || 'NULL'})`;
  const statement = parseStatement(sql);
  const body = statement.type === 'SelectStmt' ? statement.body.select : undefined;
  const expr = body?.type === 'SelectValues' ? body.values[0]?.values[0] : undefined;
  invariant(expr, 'a default is an expression');
  return { expr, sql, functions };
}

export function evaluator({ expr, sql, functions = NO_FUNCTIONS }: Term, renderer: Renderer): Evaluate {
  const inner = bare(expr);
  const literal = literalValue(inner);
  if (literal !== undefined) return () => literal;
  const index = parameterIn(inner, renderer);
  if (index !== undefined) return (params) => toExact(params[index] ?? null);
  const template = new Template(`SELECT ${renderer.text(sql, inner)}`);
  const real = realParameterIn(inner, renderer);
  let statement: Sqlite.Statement | undefined;
  return (params) => {
    const factor = real === undefined ? undefined : params[real];
    if (typeof factor === 'number' || typeof factor === 'bigint') return Number(factor);
    try {
      statement ??= functions.calculation(template.sql);
      return statement.get(template.bind(params)) as ExactValue;
    } catch (error) {
      if (isThrownBySqlite(error)) return undefined;
      throw error;
    }
  };
}

/** Returns the parameter's index if `expr` has the form that `withRealParameters` gives one, and otherwise undefined. */
export function realParameterIn(expr: Expr, renderer: Renderer): number | undefined {
  const product = bare(expr);
  if (product.type !== 'BinaryExpr' || product.op !== 'Multiply') return undefined;
  const { left, right } = product;
  return right.type === 'NumericLiteral' && right.value === '1.0' ? parameterIn(left, renderer) : undefined;
}

/** Returns the parameter's index if `expr` is a parameter, and otherwise undefined. */
export function parameterIn(expr: Expr, { parameters }: Renderer): number | undefined {
  return expr.type === 'VariableExpr' ? parameters.indexAt.get(expr.span.offset) : undefined;
}
