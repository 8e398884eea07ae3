// Recognizes a WHERE clause that names one row of a partitioned table by a global index or by its surrogate id. Each part
// of the index must be compared by `=` with a constant, and a partial index's condition must be repeated word for word.

import type { Expr } from 'sqlite3-parser';
import { fieldIn, type Query, type SelectBlock, type Source, tableOf } from '../binder/query.js';
import { constraintsOf, type UniqueKey } from '../constraints/constraints.js';
import type { Part, Tuple } from '../constraints/projection.js';
import { fold } from '../names.js';
import { functionOf } from '../syntax/functions.js';
import { rangeOf } from '../syntax/render.js';
import { SqlText } from '../syntax/sql-text.js';
import { contains, isSubquery, nameIn, operandsOf, walk, withoutParentheses } from '../syntax/tree.js';
import type { Value } from '../values.js';
import type { Analysis } from './analysis.js';
import { isConstant, termIn } from './constants.js';
import { KeyList } from './key-list.js';

export interface UniqueMatch {
  readonly source: Source;
  readonly key: UniqueKey;
  /** One of the comparisons. */
  readonly test: Expr;
  /** Returns undefined unless the constants are a tuple as the index would hold it. */
  tupleFor(params: readonly Value[]): Tuple | undefined;
}

export function uniqueMatchesIn(analysis: Analysis): UniqueMatch[] {
  const { change, query, statement, schema, isFullyResolved } = analysis;
  // A subquery of a write may run when the row has already changed.
  const blocks = change ? [change.write.block] : blocksInFrom(query);
  return (isFullyResolved ? blocks : []).flatMap((block) => {
    const node = change ? statement.node : block.node;
    const where = node && 'whereClause' in node ? node.whereClause : undefined;
    const tests = where ? operandsOf(where, 'And').map(withoutParentheses) : [];
    return block.sources.flatMap((source) => {
      const table = tableOf(source);
      if (!table?.key || block.sources.some((other) => other !== source && other.alias === source.alias)) return [];
      const { globalIndexes, uniqueKeys } = constraintsOf(schema, table);
      const keys = [...globalIndexes, ...(table.surrogate ? uniqueKeys.slice(0, 1) : [])];
      return keys.flatMap((key) => matchOf(analysis, source, key, tests) ?? []);
    });
  });
}

/** The text of any other subquery may be a column's name, and that of a view is not the statement's. */
function blocksInFrom({ blocks }: Query): SelectBlock[] {
  const inner = blocks
    .flatMap(({ sources }) => sources)
    .flatMap(({ relation }) =>
      relation.type === 'query' && !relation.view && !relation.query.recursive ? blocksInFrom(relation.query) : [],
    );
  return [...blocks, ...inner];
}

function matchOf(
  { statement }: Analysis,
  source: Source,
  key: UniqueKey,
  tests: readonly Expr[],
): UniqueMatch | undefined {
  const { block } = source;
  const { projection } = key;
  const { parts, where } = projection;
  if (where !== undefined && !tests.some((test) => isWrittenAs(source, test, where))) return undefined;
  const found = parts.flatMap((part) => {
    const comparisons = tests.flatMap((test) => {
      const constant = constantFor(source, part, test);
      return constant ? { test, list: new KeyList([termIn(block, constant)], statement.renderer) } : [];
    });
    return comparisons.slice(0, 1);
  });
  const test = found[0]?.test;
  if (test === undefined || found.length < parts.length) return undefined;
  const tupleFor = (params: readonly Value[]): Tuple | undefined => {
    const tuple = found.map(({ list }) => list.values(params)?.[0] ?? null);
    return !tuple.includes(null) && projection.isAsStored(tuple) ? tuple : undefined;
  };
  return { source, key, test, tupleFor };
}

/** The constant with which `test` compares the part, if rows that pass the test are equal to it in the index too. */
function constantFor(source: Source, { column, sql, collation }: Part, test: Expr): Expr | undefined {
  if (test.type !== 'BinaryExpr' || test.op !== 'Equals') return undefined;
  const { block } = source;
  const sides = [test.left, test.right].map(withoutParentheses);
  const named = sides.find((side) => side.type === 'CollateExpr')?.collation;
  const [left, right] = sides.map((side) => (side.type === 'CollateExpr' ? withoutParentheses(side.expr) : side));
  if (!left || !right || [left, right].some((side) => contains(side, ({ type }) => /^(Cast|Collate)Expr$/.test(type))))
    return undefined;
  if (!['binary', collation].includes(fold(named ?? column?.collation ?? 'binary'))) return undefined;
  const isPart = (side: Expr): boolean => {
    if (column === undefined) return hasNoType(side) && isWrittenAs(source, side, sql);
    const field = block.references.has(side) ? fieldIn(block, side) : undefined;
    return field?.source === source && field.column === column;
  };
  if (isPart(left) && isConstant(block, right)) return right;
  return isPart(right) && isConstant(block, left) ? left : undefined;
}

/** Whether an expression takes no affinity or collation from a column within it. */
function hasNoType(expr: Expr): boolean {
  return expr.type === 'BinaryExpr' || (expr.type === 'FunctionCallExpr' && !/likel/.test(functionOf(expr)));
}

/** Whether an expression uses only the source's columns, and has the same words as a text from the table's index. */
function isWrittenAs(source: Source, expr: Expr, sql: string): boolean {
  const { references, query } = source.block;
  let isForeign = false;
  walk(expr, (node) => {
    const reference = references.get(node);
    const isOwn = reference?.type === 'word' || (reference?.type === 'field' && reference.field.source === source);
    isForeign ||= isSubquery(node) || (nameIn(node) !== undefined && !isOwn);
    return nameIn(node) === undefined;
  });
  const { start, end } = rangeOf(expr);
  return !isForeign && wordsOf(query.sql.slice(start, end)) === wordsOf(sql);
}

/** Leaves out the table before a column, and the quotes around a name that is no keyword's. */
function wordsOf(sql: string): string {
  const text = new SqlText(sql);
  const words = text.words.flatMap((word, index) => {
    if (word === '.' || text.word(index + 1) === '.') return [];
    if (word.startsWith("'")) return word;
    return /^(null|true|false|\d.*)$/.test(text.name(index)) ? word : text.name(index);
  });
  return JSON.stringify(words);
}
