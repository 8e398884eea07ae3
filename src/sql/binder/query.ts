// The binder's output: a statement with its names resolved. A query consists of select blocks. A block reads sources,
// whose columns are called fields, and its result columns are called outputs. A view or common table appears once for
// each use.

import type { AstNode, Expr, OneSelect, Select, With } from 'sqlite3-parser';
import type { View } from '../catalog/schema.js';
import type { Column, Table } from '../catalog/table.js';
import type { VirtualTable } from '../catalog/virtual-tables.js';
import { fold } from '../names.js';
import type { Call } from '../syntax/functions.js';
import { bare, nameIn, withoutParentheses } from '../syntax/tree.js';
import type { UserFunctions } from '../user-functions/user-functions.js';

/** A whole SELECT, or the part of a write that finds rows. */
export interface Query {
  readonly node: Select | undefined;
  /** The text that its nodes point into: the statement's, a view's or a trigger's. */
  readonly sql: string;
  /** The WITH clauses that it can see, outermost first. */
  readonly withs: readonly With[];
  /** The block whose FROM clause or expression contains this query. */
  readonly parent: SelectBlock | undefined;
  /** A compound SELECT has several blocks, and any other query has one. */
  readonly blocks: SelectBlock[];
  /** The query refers to a row of an enclosing query, or to a recursive table. */
  correlated: boolean;
  recursive: boolean;
}

/** One SELECT of a compound, without its ORDER BY and LIMIT. */
export interface SelectBlock {
  readonly node: OneSelect | undefined;
  readonly query: Query;
  /** The application's functions that the block can call. */
  readonly functions: UserFunctions;
  /** The block in which a name is looked up if this block does not have it. */
  readonly outer: SelectBlock | undefined;
  readonly sources: Source[];
  readonly conditions: Condition[];
  readonly outputs: Output[];
  /** A `*` among the result columns stands for columns that the binder does not know. */
  hasUnknownColumns: boolean;
  /** The meaning of each name in the block. A name that could not be resolved for certain has no entry. */
  readonly references: Map<AstNode, Reference>;
  /** Some name may refer to one of the block's result aliases, although `references` does not say so. */
  aliasInDoubt: boolean;
  /** The queries in its FROM clause and expressions. */
  readonly children: Query[];
  readonly aggregates: Call[];
  readonly windows: Call[];
  /** The block calls a function, such as random(), that would give each shard a different value. */
  volatile: boolean;
}

export type Relation =
  | { readonly type: 'table'; readonly table: Table }
  | { readonly type: 'query'; readonly query: Query; readonly view: View | undefined }
  /** Rows that need no table: those of `json_each`, of a recursion, or a trigger's `new` and `old`. */
  | { readonly type: 'computed' }
  /** A virtual table, one of SQLite's own, or an unknown name. Only shard 0 can tell which. */
  | {
      readonly type: 'opaque';
      readonly name: string;
      readonly virtual: VirtualTable | undefined;
      /** It is a full-text index whose content is partitioned. */
      readonly isSpread: boolean;
    };

/** An item of a FROM clause. */
export interface Source {
  readonly block: SelectBlock;
  readonly alias: string;
  readonly relation: Relation;
  /** The table whose columns the source has: the table that it reads, or that of a row such as `new`. */
  readonly shape: Table | undefined;
  readonly fields: Field[];
  /** The source may have columns besides `fields`. */
  hasUnknownColumns: boolean;
  /** An outer join can pad the source's columns with NULLs. */
  nullable: boolean;
  /** The arguments, if the source is called as a function. */
  arguments?: readonly Expr[] | undefined;
}

/** A column of one source. */
export interface Field {
  readonly source: Source;
  readonly name: string;
  readonly column: Column | undefined;
  /** `*` leaves the field out, as when USING or NATURAL has merged it into a column further left. */
  hidden: boolean;
}

/** A result column: an expression, or a field that a star stands for. */
export interface Output {
  readonly name: string;
  /** Whether ORDER BY can refer to the result column by `name`. */
  readonly named: boolean;
  readonly expr: Expr | undefined;
  readonly field: Field | undefined;
}

export type Reference =
  | { readonly type: 'field'; readonly field: Field }
  | { readonly type: 'alias'; readonly output: Output }
  /** TRUE or FALSE. */
  | { readonly type: 'word' };

/** A condition that every result row satisfies: a conjunct of WHERE or ON, or an equality from USING. */
export interface Condition {
  readonly test: Expr | readonly [Field, Field];
  /** The right side of a LEFT JOIN. The condition holds only for result rows in which this source has a match. */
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

/** Returns the field that `expr` refers to, directly or through an alias, if it is only such a reference. */
export function fieldIn(block: SelectBlock, expr: Expr): Field | undefined {
  const reference = block.references.get(bare(expr));
  if (reference?.type === 'alias') return outputField(block, reference.output);
  return reference?.type === 'field' ? reference.field : undefined;
}

export function outputField(block: SelectBlock, output: Output | undefined): Field | undefined {
  return output?.expr ? fieldIn(block, output.expr) : output?.field;
}

/** For a field of a subquery that has one block, returns that block and the result column behind the field. */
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

/** Returns the block, and all the blocks nested in it. */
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
