// Finds the subqueries of a statement that can be run first, and says which text then stands for each one's result.
// That text must compare exactly as the subquery would have, so each kind of subquery has its own conditions.

import type { AstNode, InSelectExpr, Select } from 'sqlite3-parser';
import type { Analysis } from '../../sql/analysis/analysis.js';
import {
  type ExpressionType,
  expressionType,
  outputType,
  resultLacksSubtypes,
} from '../../sql/binder/expression-type.js';
import { blocksOf, isDistinct, type Query, type SelectBlock, tableOf } from '../../sql/binder/query.js';
import type { Affinity } from '../../sql/catalog/table.js';
import { type Call, functionOf } from '../../sql/syntax/functions.js';
import { contains, walk } from '../../sql/syntax/tree.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { distinctValues } from '../executor/row-fetcher.js';
import type { Optimizations } from '../optimizations.js';
import { isRepeatable } from './repeatable.js';
import { seesRowsBeforeChanges } from './write-order.js';

/** The longest list that stands for the subquery of an IN. */
export const MAX_LIST_VALUES = 4096;

/** Gives the parameter that a value has been bound to. */
type Bind = (value: Value) => string;

export interface Subquery {
  /** The node that the result replaces. */
  readonly node: AstNode;
  /** The subquery as a statement of its own. */
  readonly sql: string;
  readonly isList: boolean;
  /** The text that stands for these rows, or undefined if no text has their type. */
  textFor(rows: readonly ExactValue[][], bind: Bind): string | undefined;
}

/**
 * A list compares by the affinity of the left operand alone, and a subquery by those of both sides. For each affinity
 * on the left, these are the ones on the right with which that comes to the same.
 */
const LIST_AFFINITIES: Record<Affinity | 'none', readonly (Affinity | 'none')[]> = {
  INTEGER: ['INTEGER', 'NUMERIC', 'REAL', 'TEXT', 'BLOB', 'none'],
  NUMERIC: ['INTEGER', 'NUMERIC', 'REAL', 'TEXT', 'BLOB', 'none'],
  REAL: ['INTEGER', 'NUMERIC', 'REAL', 'TEXT', 'BLOB'],
  TEXT: ['TEXT', 'none'],
  BLOB: ['TEXT', 'BLOB', 'none'],
  none: ['none'],
};

/** The types of the values that a CAST to each affinity leaves as they are. */
const KEPT_BY_CAST: Record<Affinity, readonly string[]> = {
  INTEGER: ['bigint'],
  REAL: ['number'],
  NUMERIC: ['bigint', 'number'],
  TEXT: ['string'],
  BLOB: [],
};

/** Gives the outermost such subqueries of the statement's own text. */
export function bindableSubqueries(analysis: Analysis, enabled: Optimizations, subtypesMatter: boolean): Subquery[] {
  const blocks = blocksOf(analysis.query);
  const blockOf = new Map<AstNode | undefined, SelectBlock>(blocks.map((block) => [block.node, block]));
  const queryOf = (select: Select): Query | undefined => {
    const query = enabled.has('bind-subqueries') ? blockOf.get(select.select)?.query : undefined;
    return query && isIndependent(analysis, query, blocks) ? query : undefined;
  };
  const found: Subquery[] = [];
  const skipped = new Set<AstNode>();
  walk(analysis.statement.node, (node) => {
    if (skipped.has(node)) return false;
    const block = blockOf.get(node);
    for (const part of kindSensitiveParts(node, block)) skipped.add(part);
    let here: Subquery[] = [];
    if (node.type === 'ExistsExpr') here = exists(analysis, node, queryOf(node.select));
    else if (node.type === 'SubqueryExpr') here = scalar(analysis, node, queryOf(node.select), subtypesMatter);
    else if (node.type === 'InSelectExpr') here = list(analysis, node, queryOf(node.rhs));
    else if (block && enabled.has('page-counts') && !isInNestedCompound(block)) here = pageCounts(analysis, block);
    for (const subquery of here) skipped.add(subquery.node);
    found.push(...here);
    return !skipped.has(node);
  });
  return found;
}

/**
 * The places where SQLite looks at the kind of an expression, and not only at its value and type. It rewrites an IN
 * list of one item by that item's kind, and gives the column of a nested compound an affinity by those of its blocks.
 */
function kindSensitiveParts(node: AstNode, block: SelectBlock | undefined): readonly AstNode[] {
  if (node.type === 'InListExpr') return node.rhs?.length === 1 ? node.rhs : [];
  if (node.type === 'SelectValues') return block?.query.parent ? node.values : [];
  return node.type === 'SelectFrom' && block && isInNestedCompound(block) ? node.columns : [];
}

function isInNestedCompound({ query }: SelectBlock): boolean {
  return query.parent !== undefined && query.blocks.length > 1;
}

/** Whether a query needs other shards than any one, and gives the same when it is run apart from the statement. */
function isIndependent(analysis: Analysis, query: Query, allBlocks: readonly SelectBlock[]): boolean {
  const own = blocksOf(query);
  const sources = own.flatMap((block) => block.sources);
  if (!sources.some((source) => /single|partitioned/.test(tableOf(source)?.placement.type ?? ''))) return false;
  // SQLite works out a common table once for all its uses.
  const usedOutside = new Set(allBlocks.filter((block) => !own.includes(block)).map((block) => block.query.node));
  const agreesWithOtherUses = sources.every(
    ({ relation }) =>
      relation.type !== 'query' || !usedOutside.has(relation.query.node) || isRepeatable(relation.query),
  );
  return agreesWithOtherUses && !query.correlated && seesRowsBeforeChanges(analysis, query);
}

function exists(analysis: Analysis, node: AstNode, query: Query | undefined): Subquery[] {
  if (query === undefined || query.node?.limit) return [];
  const sql = standalone(analysis, query, (text) => `${text} LIMIT 1`);
  return [{ node, sql, isList: false, textFor: (rows, bind) => `(${bind(rows.length)})` }];
}

function scalar(analysis: Analysis, node: AstNode, query: Query | undefined, subtypesMatter: boolean): Subquery[] {
  const type = query && resultType(query);
  if (!type || (subtypesMatter && !resultLacksSubtypes(query))) return [];
  const sql = standalone(analysis, query, (text) => (query.node?.limit ? text : `${text} LIMIT 1`));
  return [{ node, sql, isList: false, textFor: ([row], bind) => typed(row?.[0] ?? null, type.affinity, bind) }];
}

function list(analysis: Analysis, node: InSelectExpr, query: Query | undefined): Subquery[] {
  const left = query?.parent && expressionType(query.parent, node.lhs, true);
  const right = query && resultType(query);
  if (!left || !right || !LIST_AFFINITIES[left.affinity ?? 'none'].includes(right.affinity ?? 'none')) return [];
  // A list has no collation of its own.
  if (right.explicit || (!left.collation && (right.collation ?? 'binary') !== 'binary')) return [];
  const sql = standalone(analysis, query, (text) =>
    query.node?.limit
      ? text
      : `WITH sprint_list (value) AS (${text}) SELECT DISTINCT value COLLATE binary FROM sprint_list`,
  );
  // The parser folds an empty list away with the expression around it, which outside a condition may hold an aggregate.
  const isCondition = query.parent?.conditions.some(
    ({ test }) => 'type' in test && contains(test, (each) => each === node),
  );
  const textFor: Subquery['textFor'] = (rows, bind) => {
    const values = distinctValues(rows.flat());
    // TEXT affinity tells 1 from 1.0, and neither DISTINCT nor a parameter does.
    if (values.length > MAX_LIST_VALUES || (left.affinity === 'TEXT' && values.some(isNumber))) return undefined;
    if (values.length === 0) return isCondition ? '' : 'SELECT 1 WHERE 0';
    // Lists come in few lengths, so that few texts need a plan.
    const length = 2 ** Math.ceil(Math.log2(values.length));
    return Array.from({ length }, (_, index) => bind(values[index % values.length] ?? null)).join(', ');
  };
  return [{ node: node.rhs, sql, isList: true, textFor }];
}

/** If every window of a block is `count(*) OVER ()`, a query that counts the block's rows can stand for them. */
function pageCounts(analysis: Analysis, block: SelectBlock): Subquery[] {
  const { node, query, windows, children, volatile } = block;
  if (!node || windows.length === 0 || !windows.every(countsAllRows) || isDistinct(block)) return [];
  if (query.correlated || query.recursive || volatile || !children.every(isRepeatable)) return [];
  if (!seesRowsBeforeChanges(analysis, query)) return [];
  const { renderer } = analysis.statement;
  const rows = renderer.text(query.sql, node, (each) => (windows.some((call) => call === each) ? 'NULL' : undefined));
  const sql = renderer.within(query.sql, query.withs, `SELECT count(*) FROM (${rows})`);
  const textFor: Subquery['textFor'] = ([row], bind) => `(${bind(row?.[0] ?? 0)})`;
  return windows.map((call) => ({ node: call, sql, isList: false, textFor }));
}

function countsAllRows(call: Call): boolean {
  const { overClause, filterClause } = call.filterOver ?? {};
  if (call.type !== 'FunctionCallStarExpr' || functionOf(call) !== 'count' || filterClause) return false;
  const window = overClause?.type === 'WindowOver' ? overClause.window : undefined;
  return window !== undefined && !(window.base || window.partitionBy || window.orderBy || window.frameClause);
}

/** The text of a subquery as a statement of its own, with the common tables that it can see. */
function standalone({ statement: { renderer } }: Analysis, query: Query, adapt: (text: string) => string): string {
  const { node, sql, withs } = query;
  const outer = withs.filter((clause) => clause !== node?.with);
  return renderer.within(sql, outer, adapt(node ? renderer.text(sql, node) : ''));
}

function resultType({ blocks: [block, second] }: Query): ExpressionType | undefined {
  const [output, another] = block?.outputs ?? [];
  return block && output && !second && !another && !block.hasUnknownColumns
    ? outputType(block, output, true)
    : undefined;
}

/** An expression with this value and affinity. A CAST gives the affinity, and must leave the value as it is. */
function typed(value: ExactValue, affinity: Affinity | undefined, bind: Bind): string | undefined {
  // A whole number would be bound as an INTEGER, and a zero would lose its sign.
  const text = typeof value === 'number' ? `${bind(value)} * ${Object.is(value, -0) ? -1 : 1}.0` : bind(value);
  // BLOB affinity differs from none only in that it keeps a number from becoming text.
  if (affinity === undefined || (affinity === 'BLOB' && !isNumber(value))) return `(${text})`;
  return value === null || KEPT_BY_CAST[affinity].includes(typeof value) ? `CAST(${text} AS ${affinity})` : undefined;
}

function isNumber(value: ExactValue): boolean {
  return typeof value === 'number' || typeof value === 'bigint';
}
