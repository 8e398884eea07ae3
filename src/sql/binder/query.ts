// A statement with its names resolved. A view or common table appears once for each use.

import type { AstNode, Expr, OneSelect, Select, With } from 'sqlite3-parser';
import type { View } from '../catalog/schema.js';
import type { Column, Table } from '../catalog/table.js';
import { fold } from '../names.js';
import type { Call } from '../syntax/functions.js';
import { bare, nameIn, withoutParentheses } from '../syntax/tree.js';

/** A whole SELECT, or the part of a write that finds rows. */
export interface Query {
  readonly node: Select | undefined;
  /** The text that its nodes point into: the statement's, a view's or a trigger's. */
  readonly sql: string;
  /** The WITH clauses that it can see, outermost first. */
  readonly withs: readonly With[];
  /** The block in whose FROM clause or expression it stands. */
  readonly parent: SelectBlock | undefined;
  /** More than one in a compound. */
  readonly blocks: SelectBlock[];
  /** It refers to a row of an enclosing query, or to a recursive table. */
  correlated: boolean;
  recursive: boolean;
}

/** One SELECT of a compound, without its ORDER BY and LIMIT. */
export interface SelectBlock {
  readonly node: OneSelect | undefined;
  readonly query: Query;
  /** Where names are looked up next. */
  readonly outer: SelectBlock | undefined;
  readonly sources: Source[];
  readonly conditions: Condition[];
  readonly outputs: Output[];
  /** Some star stands for columns that are not known. */
  hasUnknownColumns: boolean;
  /** A name that is missing could not be resolved for certain. */
  readonly references: Map<AstNode, Reference>;
  /** One of its aliases may be meant by a name that is not among `references` as such. */
  aliasInDoubt: boolean;
  /** The queries in its FROM clause and expressions. */
  readonly children: Query[];
  readonly aggregates: Call[];
  readonly windows: Call[];
  /** It calls a function that would give each shard another value. */
  volatile: boolean;
}

export type Relation =
  | { readonly type: 'table'; readonly table: Table }
  | { readonly type: 'query'; readonly query: Query; readonly view: View | undefined }
  /** Rows that need no table: those of `json_each`, of a recursion, or a trigger's `new` and `old`. */
  | { readonly type: 'computed' }
  /** A virtual table, one of SQLite's own, or a mistake. Only shard 0 can say. */
  | { readonly type: 'opaque'; readonly name: string };

/** An item of a FROM clause. */
export interface Source {
  readonly block: SelectBlock;
  readonly alias: string;
  readonly relation: Relation;
  /** The table whose columns it has. */
  readonly shape: Table | undefined;
  readonly fields: Field[];
  /** It may have columns besides `fields`. */
  hasUnknownColumns: boolean;
  /** An outer join can put NULLs in its place. */
  nullable: boolean;
}

export interface Field {
  readonly source: Source;
  readonly name: string;
  readonly column: Column | undefined;
  /** USING or NATURAL has merged it into a column further left, or a star leaves it out. */
  hidden: boolean;
}

/** A result column: an expression, or a field that a star stands for. */
export interface Output {
  readonly name: string;
  /** ORDER BY finds it by its name. */
  readonly named: boolean;
  readonly expr: Expr | undefined;
  readonly field: Field | undefined;
}

export type Reference =
  | { readonly type: 'field'; readonly field: Field }
  | { readonly type: 'alias'; readonly output: Output }
  /** TRUE or FALSE. */
  | { readonly type: 'word' };

/** What a row of the result satisfies: a conjunct of WHERE or ON, or an equality from USING. */
export interface Condition {
  readonly test: Expr | readonly [Field, Field];
  /** In a LEFT JOIN, it holds only where a row of this source was found. */
  readonly only: Source | undefined;
}

export function tableOf(source: Source): Table | undefined {
  return source.relation.type === 'table' ? source.relation.table : undefined;
}

export function isHiddenId({ column, source }: Field): boolean {
  return column !== undefined && column === source.shape?.hiddenId;
}

export function fieldFor(source: Source, column: Column | undefined): Field | undefined {
  return column && source.fields.find((field) => field.column === column);
}

/** The field that holds the key, in a source that is a partitioned table. */
export function keyField(source: Source): Field | undefined {
  return fieldFor(source, tableOf(source)?.key);
}

/** The field whose value `expr` is. */
export function fieldIn(block: SelectBlock, expr: Expr): Field | undefined {
  const reference = block.references.get(bare(expr));
  if (reference?.type === 'alias') return outputField(block, reference.output);
  return reference?.type === 'field' ? reference.field : undefined;
}

export function outputField(block: SelectBlock, output: Output | undefined): Field | undefined {
  return output?.expr ? fieldIn(block, output.expr) : output?.field;
}

/** For a field of a subquery with one block: that block, and its result column. */
export function originOf(field: Field): { block: SelectBlock; output: Output } | undefined {
  const { relation, fields } = field.source;
  const [block, second] = relation.type === 'query' ? relation.query.blocks : [];
  const output = block && !block.hasUnknownColumns && !second ? block.outputs[fields.indexOf(field)] : undefined;
  return block && output && { block, output };
}

/** The result column that a term of GROUP BY or ORDER BY stands for, by its number or, in ORDER BY, its name. */
export function outputFor(block: SelectBlock, term: Expr, clause: 'group' | 'order'): Output | undefined {
  const number = ordinalOf(bare(term));
  if (number !== undefined) return block.hasUnknownColumns ? undefined : block.outputs[number - 1];
  const name = bare(term).type === 'QualifiedExpr' ? undefined : nameIn(bare(term));
  if (name === undefined) return undefined;
  if (clause === 'order') return namedOutput(block, name);
  const reference = block.references.get(bare(term));
  return reference?.type === 'alias' ? reference.output : undefined;
}

export function namedOutput(block: SelectBlock, name: string): Output | undefined {
  return block.outputs.find((output) => output.named && fold(output.name) === fold(name));
}

export function groupingOf(block: SelectBlock): readonly Expr[] {
  return (block.node?.type === 'SelectFrom' && block.node.groupBy) || [];
}

export function isDistinct(block: SelectBlock): boolean {
  return block.node?.type === 'SelectFrom' && block.node.distinctness === 'Distinct';
}

export function isAggregated(block: SelectBlock): boolean {
  return block.aggregates.length > 0 || groupingOf(block).length > 0;
}

/** The block and all under it. */
export function blocksUnder(block: SelectBlock, children: readonly Query[] = block.children): SelectBlock[] {
  return [block, ...children.flatMap(blocksOf)];
}

export function blocksOf(query: Query): SelectBlock[] {
  return query.blocks.flatMap((block) => blocksUnder(block));
}

function ordinalOf(expr: Expr): number | undefined {
  if (expr.type === 'NumericLiteral') return /^(\d+|0x.*)$/i.test(expr.value) ? Number(expr.value) : undefined;
  if (expr.type !== 'UnaryExpr' || (expr.op !== 'Positive' && expr.op !== 'Negative')) return undefined;
  const number = ordinalOf(withoutParentheses(expr.expr));
  return number !== undefined && expr.op === 'Negative' ? -number : number;
}
