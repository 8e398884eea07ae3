// What the two ways of splitting a SELECT share: the table of partial results, and the text of its clauses.

import type { AstNode, Expr, Limit, SelectFrom, SortedColumn } from 'sqlite3-parser';
import { type CoLocation, reachOf } from '../../sql/analysis/co-location.js';
import type { Term } from '../../sql/analysis/constants.js';
import { predicatesOf } from '../../sql/analysis/predicates.js';
import { carrier, type ExpressionType } from '../../sql/binder/expression-type.js';
import { blocksUnder, type Field, groupingOf, type Query, type SelectBlock } from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import { type Edit, type Renderer, type Replace, rangeOf } from '../../sql/syntax/render.js';
import { bare, childrenOf, contains, withoutParentheses } from '../../sql/syntax/tree.js';

export interface Pushdown {
  /** The table of partial results. */
  readonly name: string;
  readonly declarations: readonly string[];
  readonly shardSql: string;
  /** The keys that say which shards to ask, and those to lock. */
  readonly shardKeys: readonly Term[] | undefined;
  readonly lockKeys: readonly Term[] | undefined;
  /** To run on the table once it is filled. */
  readonly finish: string | undefined;
  /** Subqueries that the merging query keeps. */
  readonly remaining: readonly Query[];
  /** Turns the SELECT into the merging query. `replace` is for the remaining subqueries. */
  merge(replace: Replace): Edit;
}

/** One SELECT on its way to being split. */
export class PushdownDraft {
  readonly block: SelectBlock;
  readonly node: SelectFrom;
  readonly name: string;
  readonly orderBy: readonly SortedColumn[];
  readonly limit: Limit | undefined;
  /** An enclosing query may compare its results, so that their affinities matter. */
  readonly nested: boolean;
  /** What each shard selects. */
  readonly selected: string[] = [];
  readonly #declarations: string[] = [];
  readonly #renderer: Renderer;

  constructor(block: SelectBlock, node: SelectFrom, name: string, renderer: Renderer) {
    this.block = block;
    this.node = node;
    this.name = name;
    this.#renderer = renderer;
    const alone = block.query.blocks.length === 1;
    this.orderBy = (alone && block.query.node?.orderBy) || [];
    this.limit = alone ? block.query.node?.limit : undefined;
    this.nested = !alone || block.query.parent !== undefined;
  }

  /** A result column has the name of a partial one, or a term such as `5 NOTNULL` is the number of a column to SQLite. */
  get isMisread(): boolean {
    const { block } = this;
    const testsLiteral = (node: AstNode): boolean =>
      isNullTest(node) &&
      childrenOf(node).some((operand) => contains(operand, (each) => /^(Numeric|String|Blob)Literal$/.test(each.type)));
    const terms = [...groupingOf(block), ...this.orderBy.map(({ expr }) => expr)];
    return (
      block.outputs.some(({ name }) => /^\$\d+$/.test(name)) ||
      terms.some((term) => mayParseAsInteger(block, term) && contains(term, testsLiteral))
    );
  }

  /** Adds a column to the partial results, and gives the expression that reads it. */
  ship(text: string, type: ExpressionType | undefined): string {
    const { declaration, expression } = carrier(`"$${this.selected.push(text)}"`, type);
    this.#declarations.push(declaration);
    return expression;
  }

  /** With each alias written out, since the result columns will be other ones. */
  text(node: AstNode, replace?: Replace): string {
    return this.#renderer.text(this.block.query.sql, node, (inner) => {
      const reference = this.block.references.get(inner);
      if (reference?.type !== 'alias') return replace?.(inner);
      const { expr, field } = reference.output;
      return expr ? `(${this.text(expr, replace)})` : field && fieldText(field);
    });
  }

  /** A term of ORDER BY or GROUP BY as a value. With its aliases written out, it could pass for a column's number. */
  valued(term: Expr, replace?: Replace): string {
    const text = this.text(term, replace);
    return mayParseAsInteger(this.block, term) ? `coalesce(${text}, NULL)` : text;
  }

  /** A term of ORDER BY or GROUP BY as the number of a column, with the term's own collation. */
  numbered(term: Expr, number: number): string {
    const inner = withoutParentheses(term);
    return inner.type === 'CollateExpr' ? `${number} COLLATE ${quoteName(inner.collation)}` : `${number}`;
  }

  /** FROM and WHERE, as a shard runs them. */
  get rows(): string {
    const { from, whereClause } = this.node;
    return `${from ? this.text(from) : ''}${whereClause ? ` WHERE ${this.text(whereClause)}` : ''}`;
  }

  get limitText(): string {
    const { limit } = this;
    return limit ? ` LIMIT ${this.text(limit.expr)}${limit.offset ? ` OFFSET ${this.text(limit.offset)}` : ''}` : '';
  }

  complete(
    coLocation: CoLocation,
    parts: Pick<Pushdown, 'shardSql' | 'finish' | 'remaining'>,
    merge: (replace: Replace) => string,
  ): Pushdown {
    const { query, children } = this.block;
    const shipped = children.filter((child) => !parts.remaining.includes(child));
    const blocks = blocksUnder(this.block, shipped);
    const last = query.blocks.length === 1 && query.node ? query.node : this.node;
    const range = { start: rangeOf(this.node).start, end: rangeOf(last).end };
    return {
      ...parts,
      name: this.name,
      declarations: this.#declarations,
      shardSql: this.#renderer.within(query.sql, query.withs, parts.shardSql),
      shardKeys: coLocation.keys,
      lockKeys: reachOf(blocks, predicatesOf(blocks)).keys,
      merge: (replace) => ({ ...range, text: merge(replace) }),
    };
  }
}

/** SQLite's parser works out `-2`, `x AND 0` and `'a' IS NULL`. None of these gives text, so none needs its collation. */
function mayParseAsInteger(block: SelectBlock, term: Expr): boolean {
  const expr = bare(term);
  const reference = block.references.get(expr);
  if (reference?.type === 'alias') return !!reference.output.expr && mayParseAsInteger(block, reference.output.expr);
  if (expr.type === 'UnaryExpr') return mayParseAsInteger(block, expr.expr);
  const isAnd = expr.type === 'BinaryExpr' && expr.op === 'And';
  return isAnd || isNullTest(expr) || expr.type === 'NumericLiteral' || expr.type === 'InListExpr';
}

function isNullTest(node: AstNode): boolean {
  if (node.type === 'BinaryExpr') return node.op === 'Is' || node.op === 'IsNot';
  return node.type === 'IsNullExpr' || node.type === 'NotNullExpr';
}

export function fieldText({ source, name }: Field): string {
  return source.alias === '' ? quoteName(name) : `${quoteName(source.alias)}.${quoteName(name)}`;
}

export function direction({ order, nulls }: Pick<SortedColumn, 'order' | 'nulls'>): string {
  return `${order === 'Desc' ? ' DESC' : ''}${nulls ? ` NULLS ${nulls.toUpperCase()}` : ''}`;
}

export function clause(keyword: string, terms: readonly string[]): string {
  return terms.length > 0 ? ` ${keyword} ${terms.join(', ')}` : '';
}
