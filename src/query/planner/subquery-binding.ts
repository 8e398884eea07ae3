// Runs a statement's uncorrelated subqueries first, and binds their values in their places. What is left is planned
// like any other statement, and often needs one shard only. `count(*) OVER ()` is treated as a subquery that counts.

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
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { functionOf } from '../../sql/syntax/functions.js';
import { walk, withoutParentheses } from '../../sql/syntax/tree.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { Declined, unlessFailed } from '../alternatives.js';
import { budgetOf } from '../executor/intake.js';
import { Program } from '../executor/program.js';
import type { Read } from '../executor/read.js';
import { distinctValues } from '../executor/row-fetcher.js';
import { inMemory } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { allShards, type Step } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { seesRowsBeforeChanges } from './write-order.js';

/** The longest list that stands for the subquery of an IN. */
const MAX_LIST_VALUES = 8192;
const LIST_BUDGET = budgetOf(4 * MAX_LIST_VALUES);

interface Subquery {
  /** The node that the value replaces. */
  readonly node: AstNode;
  readonly sql: string;
  readonly isList: boolean;
  /** The text that stands for the rows, or undefined if none has the right type. `bind` gives a value's parameter. */
  textFor(rows: readonly ExactValue[][], bind: (value: Value) => string): string | undefined;
}

export interface Bound {
  readonly sql: string;
  readonly params: Value[];
}

export class SubqueryBinding {
  readonly #analysis: Analysis;
  readonly #reads: ReadonlyMap<Subquery, Read>;

  /** Gives undefined if there is nothing to bind. `original` is the program of the statement as it was written. */
  static of(
    analysis: Analysis,
    enabled: Optimizations,
    original: Program,
    planRead: (sql: string) => Read,
  ): SubqueryBinding | undefined {
    const { schema, isFullyResolved } = analysis;
    const found = isFullyResolved ? subqueriesOf(analysis, enabled, original.readsSubtypes) : [];
    // A subquery that compiles alone has no name that refers to the query around it.
    const subqueries = found.filter(({ sql }) => Program.attempt(schema, sql));
    if (subqueries.length === 0) return undefined;
    const binding = new SubqueryBinding(analysis, new Map(subqueries.map((each) => [each, planRead(each.sql)])));
    const { sql } = binding.#substitute([], () => []);
    return Program.attempt(schema, sql, { foreignKeys: original.foreignKeys }) && binding;
  }

  private constructor(analysis: Analysis, reads: ReadonlyMap<Subquery, Read>) {
    this.#analysis = analysis;
    this.#reads = reads;
  }

  async bind(access: ShardAccess, params: readonly Value[]): Promise<Bound> {
    const results = new Map<Subquery, ExactValue[][]>();
    for (const [subquery, read] of this.#reads) {
      const sink = inMemory(true, subquery.isList ? LIST_BUDGET : undefined);
      results.set(subquery, await unlessFailed(read.run(access, params, sink)));
    }
    return this.#substitute(params, (subquery) => results.get(subquery) ?? []);
  }

  /** The values are not known yet, so each step of the rest is shown with all the shards that it may need. */
  explain(params: readonly Value[], explainRest: (bound: Bound) => Step[]): Step[] {
    const all = allShards(this.#analysis.schema.catalog);
    const rest = explainRest(this.#substitute(params, () => [[null]]));
    return [
      ...[...this.#reads.values()].flatMap((read) => read.explain(params)),
      ['bind', undefined, 'the results above, in the places of their subqueries'],
      ...rest.map(([step, shards, detail]): Step => [step, shards && all, detail]),
    ];
  }

  #substitute(params: readonly Value[], rowsOf: (subquery: Subquery) => readonly ExactValue[][]): Bound {
    const { sql, node, renderer, parameters } = this.#analysis.statement;
    const values = parameters.names.map((_, index) => params[index] ?? null);
    const bind = (value: Value): string => `?${values.push(value)}`;
    const texts = new Map([...this.#reads.keys()].map((each) => [each.node, each.textFor(rowsOf(each), bind)]));
    if ([...texts.values()].includes(undefined) || values.length > MAX_PARAMETERS) throw new Declined();
    return { sql: renderer.whole(sql, node, (each) => texts.get(each)), params: values };
  }
}

/** The outermost subqueries of the statement's own text that can be bound. */
function subqueriesOf(analysis: Analysis, enabled: Optimizations, subtypesMatter: boolean): Subquery[] {
  const blocks = blocksOf(analysis.query);
  const queries = new Map(blocks.map(({ query }) => [query.node, query]));
  const bindable = (select: Select): Query | undefined => {
    const query = enabled.has('bind-subqueries') ? queries.get(select) : undefined;
    const sources = query ? blocksOf(query).flatMap((block) => block.sources) : [];
    const needsShards = sources.some((source) => /single|partitioned/.test(tableOf(source)?.placement.type ?? ''));
    return query && needsShards && !query.correlated && seesRowsBeforeChanges(analysis, query) ? query : undefined;
  };
  const found: Subquery[] = [];
  /** SQLite reads `x IN ((SELECT …))` as `x IN (SELECT …)`. */
  const listed = new Set<AstNode>();
  walk(analysis.statement.node, (node) => {
    if (node.type === 'InListExpr') for (const item of node.rhs ?? []) listed.add(withoutParentheses(item));
    if (found.some((each) => each.node === node)) return false;
    const query =
      /^(Exists|Subquery)Expr$/.test(node.type) && 'select' in node ? bindable(node.select as Select) : undefined;
    let subquery: Subquery | undefined;
    if (node.type === 'ExistsExpr') subquery = query && exists(analysis, node, query);
    else if (node.type === 'InSelectExpr') subquery = list(analysis, node, bindable(node.rhs));
    else if (query && !listed.has(node) && (!subtypesMatter || resultLacksSubtypes(query)))
      subquery = scalar(analysis, node, query);
    if (subquery) found.push(subquery);
    if (subquery?.node === node) return false;
    const block = enabled.has('page-counts') && node.type === 'SelectFrom' && blocks.find((each) => each.node === node);
    if (block) found.push(...pageCounts(analysis, block));
    return true;
  });
  return found;
}

function exists(analysis: Analysis, node: AstNode, query: Query): Subquery | undefined {
  if (query.node?.limit) return undefined;
  const sql = standalone(analysis, query, (text) => `${text} LIMIT 1`);
  return { node, sql, isList: false, textFor: (rows, bind) => `(${bind(rows.length)})` };
}

function scalar(analysis: Analysis, node: AstNode, query: Query): Subquery | undefined {
  const type = resultType(query);
  const sql = standalone(analysis, query, (text) => (query.node?.limit ? text : `${text} LIMIT 1`));
  return type && { node, sql, isList: false, textFor: ([row], bind) => typed(row?.[0] ?? null, type.affinity, bind) };
}

/** A list compares by the affinity and collation of the left operand alone, and a subquery by those of both sides. */
function list(analysis: Analysis, { lhs, rhs }: InSelectExpr, query: Query | undefined): Subquery | undefined {
  const left = query?.parent && expressionType(query.parent, lhs, true);
  const right = query && resultType(query);
  if (!left || !right || right.explicit || (!left.collation && (right.collation ?? 'binary') !== 'binary'))
    return undefined;
  const pair = `${left.affinity ?? 'none'} ${right.affinity ?? 'none'}`;
  if (!/^(INTEGER|NUMERIC) |^REAL (?!none)|^(TEXT|BLOB|none) none$|^(TEXT|BLOB) TEXT$|^BLOB BLOB$/.test(pair))
    return undefined;
  const distinct = (text: string): string =>
    `WITH sprint_list (value) AS (${text}) SELECT DISTINCT value COLLATE binary FROM sprint_list`;
  const textFor: Subquery['textFor'] = (rows, bind) => {
    const values = distinctValues(rows.flat());
    // TEXT affinity tells 1 from 1.0, and neither DISTINCT nor a parameter does.
    const hasNumber = values.some((value) => typeof value === 'number' || typeof value === 'bigint');
    if (values.length > MAX_LIST_VALUES || (left.affinity === 'TEXT' && hasNumber)) return undefined;
    // The parser would fold an empty list away, with the expression around it.
    if (values.length === 0) return 'SELECT 1 WHERE 0';
    // Lists come in few lengths, so that few texts need a plan.
    const length = 2 ** Math.ceil(Math.log2(values.length));
    return Array.from({ length }, (_, index) => bind(values[index % values.length] ?? null)).join(', ');
  };
  return { node: rhs, sql: standalone(analysis, query, query.node?.limit ? String : distinct), isList: true, textFor };
}

function pageCounts(analysis: Analysis, block: SelectBlock): Subquery[] {
  const { node, query, windows } = block;
  const countsAll = windows.every((call) => {
    const over = call.filterOver?.overClause;
    const isBare =
      over?.type === 'WindowOver' &&
      !(over.window.base || over.window.partitionBy || over.window.orderBy || over.window.frameClause);
    return (
      call.type === 'FunctionCallStarExpr' && functionOf(call) === 'count' && !call.filterOver?.filterClause && isBare
    );
  });
  const isRepeatable = !query.correlated && !query.recursive && blocksOf(query).every(({ volatile }) => !volatile);
  if (
    !node ||
    windows.length === 0 ||
    !countsAll ||
    !isRepeatable ||
    isDistinct(block) ||
    !seesRowsBeforeChanges(analysis, query)
  )
    return [];
  const { renderer } = analysis.statement;
  const rows = renderer.text(query.sql, node, (each) => (windows.some((call) => call === each) ? 'NULL' : undefined));
  const sql = renderer.within(query.sql, query.withs, `SELECT count(*) FROM (${rows})`);
  return windows.map((call) => ({
    node: call,
    sql,
    isList: false,
    textFor: ([row], bind) => `(${bind(row?.[0] ?? 0)})`,
  }));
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
function typed(value: ExactValue, affinity: Affinity | undefined, bind: (value: Value) => string): string | undefined {
  // A whole number would be bound as an INTEGER, and a zero would lose its sign.
  const text = typeof value === 'number' ? `${bind(value)} * ${Object.is(value, -0) ? -1 : 1}.0` : bind(value);
  const isNumber = typeof value === 'number' || typeof value === 'bigint';
  // BLOB affinity differs from none only in that it keeps a number from becoming text.
  if (affinity === undefined || (affinity === 'BLOB' && !isNumber)) return `(${text})`;
  const kept = { INTEGER: ['bigint'], REAL: ['number'], NUMERIC: ['bigint', 'number'], TEXT: ['string'], BLOB: [''] };
  return value === null || kept[affinity].includes(typeof value) ? `CAST(${text} AS ${affinity})` : undefined;
}
