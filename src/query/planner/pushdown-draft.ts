// What the two rewrites of a select block share. Each gives a query for the shards, and a merge that reads their rows
// from a table of partial results, whose columns keep the affinities and collations of the original expressions.

import type { AstNode, Expr, Limit, SelectFrom, SortedColumn } from 'sqlite3-parser';
import { type CoLocation, localityOf } from '../../sql/analysis/co-location.js';
import type { Term } from '../../sql/analysis/constants.js';
import { predicatesOf } from '../../sql/analysis/predicates.js';
import { carrier, collatesWithin, type ExpressionType } from '../../sql/binder/expression-type.js';
import { blocksUnder, groupingOf, type Query, type SelectBlock } from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import type { Edit } from '../../sql/syntax/edits.js';
import { isCall, isVolatile } from '../../sql/syntax/functions.js';
import { type Renderer, type Replace, rangeOf } from '../../sql/syntax/render.js';
import { bare, contains, isSubquery, nameIn, withoutParentheses } from '../../sql/syntax/tree.js';
import { ownOrder } from './inherited-order.js';
import { fieldText } from './sql-pieces.js';

export interface Pushdown {
  /** The table of partial results. */
  readonly name: string;
  readonly declarations: readonly string[];
  /** The query for the shards, with the given function for its sums. */
  shardSql(sumFunction: string): string;
  /** The positions of the partial results that are sums. */
  readonly sums: readonly number[];
  /** Some sum is of a REAL column. */
  readonly sumsReals: boolean;
  /** The keys that say which shards to ask, and those to lock. */
  readonly shardKeys: readonly Term[] | undefined;
  readonly lockKeys: readonly Term[] | undefined;
  /** The subqueries that stay in the merge. */
  readonly remaining: readonly Query[];
  /** Turns the block into the merge. `replace` is for the remaining subqueries. */
  merge(replace: Replace): Edit;
}

/** The operators that SQLite's parser never turns into an integer literal. */
const UNFOLDED =
  /^(Add|Subtract|Multiply|Divide|Modulus|Concat|Arrow\w+|Bitwise\w+|\w+Shift|(Not|Less|Greater)?Equals|Less|Greater)$/;

export class PushdownDraft {
  readonly block: SelectBlock;
  readonly node: SelectFrom;
  readonly name: string;
  readonly orderBy: readonly SortedColumn[];
  readonly limit: Limit | undefined;
  /** An enclosing query may compare the block's results, so that their affinities matter. */
  readonly nested: boolean;
  /** Some function of the statement would notice a value that has lost its JSON subtype. */
  readonly subtypesMatter: boolean;
  /** What each shard selects. */
  readonly selected: string[] = [];
  readonly #declarations: string[] = [];
  readonly #renderer: Renderer;

  /** Gives undefined for a block whose clauses might change their meaning when they are moved. */
  static of(block: SelectBlock, name: string, renderer: Renderer, subtypesMatter: boolean): PushdownDraft | undefined {
    const { node, query } = block;
    if (
      node?.type !== 'SelectFrom' ||
      node.windowClause ||
      block.hasUnknownColumns ||
      query.correlated ||
      query.recursive
    ) {
      return undefined;
    }
    const draft = new PushdownDraft(block, node, name, renderer, subtypesMatter);
    const terms = [...groupingOf(block), ...draft.orderBy.map(({ expr }) => expr)];
    const applies =
      // A nested block may run more than once, and a LIMIT is evaluated on the shards and again in the merge.
      ![query.parent && node, draft.limit].some(
        (part) => part && contains(part, (each) => isVolatile(each, block.functions)),
      ) &&
      block.outputs.every(
        ({ name, field }) => !/^\$\d+$/.test(name) && (field?.source.alias !== '' || block.sources.length === 1),
      ) &&
      terms.every((term) => isValue(block, term) || !contains(term, testsLiteralForNull)) &&
      hasMovableAliases(block) &&
      hasPlainCompoundOrder(query);
    return applies ? draft : undefined;
  }

  private constructor(block: SelectBlock, node: SelectFrom, name: string, renderer: Renderer, subtypesMatter: boolean) {
    const alone = block.query.blocks.length === 1;
    this.block = block;
    this.node = node;
    this.name = name;
    this.orderBy = ownOrder(block);
    this.limit = alone ? block.query.node?.limit : undefined;
    this.nested = !alone || block.query.parent !== undefined;
    this.subtypesMatter = subtypesMatter;
    this.#renderer = renderer;
  }

  /** Adds a column to the partial results, and gives the expression that reads it. */
  ship(text: string, type: ExpressionType | undefined): string {
    const { declaration, expression } = carrier(`"$${this.selected.push(text)}"`, type);
    this.#declarations.push(declaration);
    return expression;
  }

  /** A node's text with each alias written out, since the result columns will be other ones. */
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
    return isValue(this.block, term) ? text : `coalesce(${text}, NULL)`;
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
    parts: Pick<Pushdown, 'shardSql' | 'sums' | 'sumsReals' | 'remaining'>,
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
      shardSql: (sumFunction) => this.#renderer.within(query.sql, query.withs, parts.shardSql(sumFunction)),
      shardKeys: coLocation.keys,
      lockKeys: localityOf(blocks, predicatesOf(blocks)).keys,
      merge: (replace) => ({ ...range, text: merge(replace) }),
    };
  }
}

/**
 * Whether a term is sure not to be read as the number of a column. SQLite's parser makes an integer of `-2`, `x AND 0`
 * and `'a' IS NULL`. The terms that are left out here never give text, so they need no collation.
 */
function isValue(block: SelectBlock, term: Expr): boolean {
  const expr = bare(term);
  const reference = block.references.get(expr);
  if (reference?.type === 'alias') return !reference.output.expr || isValue(block, reference.output.expr);
  if (expr.type === 'UnaryExpr') return isValue(block, expr.expr);
  if (expr.type === 'BinaryExpr') return UNFOLDED.test(expr.op);
  const others = /^(Cast|Case|Subquery|Variable)Expr$|^(String|Blob|Current\w+)Literal$/;
  return nameIn(expr) !== undefined || isCall(expr) || others.test(expr.type);
}

/** A term such as `5 NOTNULL` is the number of a column to SQLite, and a value to the binder. */
function testsLiteralForNull(node: AstNode): boolean {
  const isTest = node.type === 'BinaryExpr' ? /^Is/.test(node.op) : /^(Is|Not)NullExpr$/.test(node.type);
  return isTest && contains(node, ({ type }) => /^(Numeric|String|Blob)Literal$/.test(type));
}

/**
 * Every use of an alias is known, and none stands for a subquery. None stands for a constant with a collation either,
 * which would take effect once it is written out in `x IN (alias)`.
 */
function hasMovableAliases(block: SelectBlock): boolean {
  const aliases = [...block.references.values()].flatMap(
    (reference) => (reference.type === 'alias' && reference.output.expr) || [],
  );
  const collatesConstant = (expr: Expr): boolean =>
    collatesWithin(block, expr) && !contains(expr, (node) => block.references.get(node)?.type === 'field');
  return !block.aliasInDoubt && !aliases.some((expr) => contains(expr, isSubquery) || collatesConstant(expr));
}

/** Each term of a compound's ORDER BY is a number or a unique name, and so finds its column in a rewritten block. */
function hasPlainCompoundOrder({ blocks: [first, second], node }: Query): boolean {
  if (first === undefined || second === undefined) return true;
  return (node?.orderBy ?? []).every(({ expr }) => {
    if (expr.type !== 'Id') return expr.type === 'NumericLiteral';
    const [match, rival] = first.outputs.filter(({ name }) => name.toLowerCase() === expr.name.toLowerCase());
    return match?.name === expr.name && !rival && (match.named || match.expr?.type === 'Id');
  });
}
