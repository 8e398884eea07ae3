// The kinds of SQLite's built-in functions that routing must tell apart.

import type { AstNode, Expr, FunctionCallExpr, FunctionCallStarExpr } from 'sqlite3-parser';
import { fold } from '../names.js';

export type Call = FunctionCallExpr | FunctionCallStarExpr;

const AGGREGATES = new Set([
  ...['avg', 'count', 'sum', 'total', 'min', 'max', 'group_concat', 'string_agg', 'geopoly_group_bbox'],
  ...['json_group_array', 'json_group_object', 'jsonb_group_array', 'jsonb_group_object'],
  ...['median', 'percentile', 'percentile_cont', 'percentile_disc'],
]);
const DATES = new Set(['date', 'time', 'datetime', 'julianday', 'unixepoch', 'strftime', 'timediff']);
const CLOCK_WORDS = new Set(['CurrentDateLiteral', 'CurrentTimeLiteral', 'CurrentTimestampLiteral']);

export function isCall(node: AstNode): node is Call {
  return node.type === 'FunctionCallExpr' || node.type === 'FunctionCallStarExpr';
}

/** In lower case, and empty for what is no call. */
export function functionOf(node: AstNode): string {
  return isCall(node) ? fold(node.name.name) : '';
}

export function argumentsOf(node: AstNode): readonly Expr[] {
  return (node.type === 'FunctionCallExpr' && node.args) || [];
}

export function isWindow(node: AstNode): node is Call {
  return isCall(node) && node.filterOver?.overClause !== undefined;
}

export function isAggregate(node: AstNode): node is Call {
  const name = functionOf(node);
  const scalar = (name === 'min' || name === 'max') && argumentsOf(node).length > 1;
  return AGGREGATES.has(name) && !scalar && !isWindow(node);
}

/** Gives another value each time, or on each connection. */
export function isVolatile(node: AstNode): boolean {
  return /^(random|randomblob|changes|total_changes|last_insert_rowid|sprint_.*)$/.test(functionOf(node));
}

/** Works only beside the virtual tables: it opens one by name, or makes a value that only its own connection reads. */
export function needsVirtualTables(node: AstNode): boolean {
  return /^(rtreecheck|fts5_locale)$/.test(functionOf(node));
}

/** May read the clock: any date function does, when it is given 'now'. */
export function isDated(node: AstNode): boolean {
  return DATES.has(functionOf(node)) || CLOCK_WORDS.has(node.type);
}

/** Whether the text alone shows that `node` reads the clock. */
export function readsClock(node: AstNode): boolean {
  if (!isDated(node)) return false;
  const name = functionOf(node);
  const first = name === 'strftime' ? 1 : 0;
  const times = argumentsOf(node).slice(first, name === 'timediff' ? 2 : first + 1);
  return times.length === 0 || times.some((arg) => arg.type === 'StringLiteral' && fold(arg.value) === 'now');
}
