// The kinds of SQL functions that the planner tells apart. SQLite itself says which of its functions is of which kind,
// and the application declares the kinds of its own.

import type { AstNode, Expr, FunctionCallExpr, FunctionCallStarExpr } from 'sqlite3-parser';
import { calculation } from '../calculator.js';
import { fold } from '../names.js';

export type Call = FunctionCallExpr | FunctionCallStarExpr;

export interface FunctionKind {
  readonly type: 'scalar' | 'aggregate';
  readonly deterministic: boolean;
}

/** The application's own functions, by their names in lower case. */
export interface FunctionKinds {
  kindOf(name: string): FunctionKind | undefined;
}

/** Conditions on `pragma_function_list`. The flags are SQLITE_DETERMINISTIC and SQLITE_SUBTYPE. */
const KINDS = {
  builtIn: 'true',
  aggregate: "type <> 's'",
  deterministic: "type = 's' AND flags & 0x800",
  readsSubtypes: 'flags & 0x100000',
};
const namesByKind = new Map<keyof typeof KINDS, ReadonlySet<unknown>>();

/** On a shard: gives the exact sum of its argument as text, or NULL if there was no value. */
export const PARTIAL_SUM = 'sprint_partial_sum';
/** In the client: these give what sum() and total() would, from partial sums and plain integers. */
export const MERGED_SUMS = { sum: 'sprint_sum', total: 'sprint_total' } as const;

const DATES = new Set(['date', 'time', 'datetime', 'julianday', 'unixepoch', 'strftime', 'timediff']);
const CLOCK_WORDS = new Set(['CurrentDateLiteral', 'CurrentTimeLiteral', 'CurrentTimestampLiteral']);

export function isCall(node: AstNode): node is Call {
  return node.type === 'FunctionCallExpr' || node.type === 'FunctionCallStarExpr';
}

/** The name of the function that a node calls, in lower case. It is empty if the node is no call. */
export function functionOf(node: AstNode): string {
  return isCall(node) ? fold(node.name.name) : '';
}

export function argumentsOf(node: AstNode): readonly Expr[] {
  return (node.type === 'FunctionCallExpr' && node.args) || [];
}

export function isWindow(node: AstNode): node is Call {
  return isCall(node) && node.filterOver?.overClause !== undefined;
}

export function isBuiltIn(name: string): boolean {
  return isOfKind(name, 'builtIn');
}

export function isAggregate(node: AstNode, functions: FunctionKinds): boolean {
  const name = functionOf(node);
  const isScalar = (name === 'min' || name === 'max') && argumentsOf(node).length > 1;
  if (name === '' || isScalar || isWindow(node)) return false;
  return isOfKind(name, 'aggregate') || functions.kindOf(name)?.type === 'aggregate';
}

/** Whether a call may give another value each time, or on each connection. An unknown function may. */
export function isVolatile(node: AstNode, functions: FunctionKinds): boolean {
  const name = calledBy(node);
  if (name === undefined || functions.kindOf(name)?.deterministic) return false;
  return !isOfKind(name, 'deterministic') && !isOfKind(name, 'aggregate');
}

/** Whether a node calls a function that this process lacks. The shards may have it, and it may be an aggregate. */
export function isUnknown(node: AstNode, functions: FunctionKinds): boolean {
  const name = calledBy(node);
  return name !== undefined && !isBuiltIn(name) && functions.kindOf(name) === undefined;
}

/** Like `functionOf`, but it counts the operator REGEXP, which calls the application's function of that name. */
export function calledBy(node: AstNode): string | undefined {
  if (node.type === 'LikeExpr' && node.op === 'Regexp') return 'regexp';
  return isCall(node) ? functionOf(node) : undefined;
}

/** Whether a node may read the clock. Any date function does, when it is given 'now'. */
export function isDated(node: AstNode): boolean {
  return DATES.has(functionOf(node)) || CLOCK_WORDS.has(node.type);
}

/**
 * SQLite marks a value that a JSON function has just made with a subtype, and these functions embed such a value where
 * they would quote plain text. The subtype is lost when the value is stored or sent.
 */
export function readsSubtypes(name: string): boolean {
  return isOfKind(name, 'readsSubtypes');
}

/** These functions open a virtual table by name, or make a value that only their own connection can read. */
export function needsVirtualTables(name: string): boolean {
  return name === 'rtreecheck' || name === 'fts5_locale';
}

function isOfKind(name: string, kind: keyof typeof KINDS): boolean {
  let names = namesByKind.get(kind);
  if (names === undefined) {
    names = new Set(calculation(`SELECT name FROM pragma_function_list WHERE ${KINDS[kind]}`).all());
    namesByKind.set(kind, names);
  }
  return names.has(name);
}
