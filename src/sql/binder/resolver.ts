// Builds the `Query` of a statement: expands views and common tables, and resolves names.

import type {
  AstNode,
  CommonTableExpr,
  Expr,
  FromClause,
  JoinedSelectTable,
  OneSelect,
  QualifiedName,
  ResultColumn,
  Select,
  SelectTable,
  With,
} from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Schema, View } from '../catalog/schema.js';
import type { Table } from '../catalog/table.js';
import { MAX_QUERY_DEPTH, MAX_SELECTS } from '../limits.js';
import { fold } from '../names.js';
import { functionOf, isAggregate, isCall, isUnknown, isVolatile, isWindow } from '../syntax/functions.js';
import { bare, contains, isSubquery, nameIn, operandsOf, textOf, walk } from '../syntax/tree.js';
import { fieldNamed, resolveName } from './names-in-scope.js';
import {
  type Field,
  isHiddenId,
  type Output,
  outputFor,
  type Query,
  type Relation,
  type SelectBlock,
  type Source,
} from './query.js';

const NATURAL = 4;
const LEFT = 8;
const RIGHT = 16;
const JSON_TABLE = /^jsonb?_(each|tree)$/i;
const JSON_COLUMNS = ['key', 'value', 'type', 'atom', 'id', 'parent', 'fullkey', 'path'];
const JSON_ARGUMENTS = ['json', 'root'];

export class Resolver {
  /** Every item of every FROM clause. */
  readonly sources: Source[] = [];
  /**
   * The statement has a construct that the binder does not model. Callers may then rely only on which tables it reads.
   */
  isIncomplete = false;
  readonly schema: Schema;
  readonly #expanding = new Map<CommonTableExpr | View, Query>();
  readonly #ready = new Set<SelectBlock>();
  /** The expressions of each FROM clause, which can be resolved only once all of its sources are known. */
  readonly #pending = new Map<SelectBlock, Expr[]>();
  #selects = 0;

  constructor(schema: Schema) {
    this.schema = schema;
  }

  statement(node: Select, sql: string): Query {
    return this.#fill(this.#query(node, sql, [], undefined), undefined);
  }

  /** Returns an empty block for a part of a write or a trigger, which the caller fills. */
  blank(sql: string, clause: With | undefined, outer: SelectBlock | undefined): SelectBlock {
    return this.#block(undefined, this.#query(undefined, sql, clause ? [clause] : [], outer), outer);
  }

  subquery(block: SelectBlock, node: Select): Query {
    return this.#fill(this.#query(node, block.query.sql, block.query.withs, block), block);
  }

  /** Adds the table or view that a write names. A common table of the same name does not hide it. */
  target(block: SelectBlock, name: QualifiedName): Source {
    return this.#stored(block, name, fold((name.alias ?? name.objName).text));
  }

  /** Adds a source that is one row with the columns of a table or view, such as a trigger's `new`. */
  row(block: SelectBlock, alias: string, shape: Table | undefined): Source {
    const source = this.#source(block, alias, { type: 'computed' }, shape);
    source.hasUnknownColumns = shape === undefined;
    return source;
  }

  from(block: SelectBlock, from: FromClause | undefined): void {
    if (from?.select === undefined) return;
    this.#item(block, from.select);
    const joins = (from.joins ?? []).map((join) => ({
      join,
      kind: (join.operator.type === 'TypedJoinJoinOperator' && join.operator.joinType) || 0,
    }));
    // A RIGHT JOIN also returns rows that fail ON, so with one, no ON clause counts as a condition.
    const plain = joins.every(({ kind }) => (kind & RIGHT) === 0);
    for (const { join, kind } of joins) {
      const left = [...block.sources];
      const right = this.#item(block, join.table);
      if (kind & LEFT) right.nullable = true;
      if (kind & RIGHT) for (const source of left) source.nullable = true;
      const tests = [...this.#using(block, join, kind, left, right), ...this.#on(block, join)];
      const only = kind & LEFT ? right : undefined;
      if (plain) for (const test of tests) block.conditions.push({ test, only });
    }
  }

  /** Call this after the block's sources and result columns have been added, since WHERE can refer to both. */
  where(block: SelectBlock, where: Expr | undefined): void {
    this.#ready.add(block);
    for (const test of operandsOf(where, 'And')) block.conditions.push({ test, only: undefined });
    for (const expr of [...(this.#pending.get(block) ?? []), where]) this.expression(block, expr);
  }

  expression(block: SelectBlock, root: AstNode | undefined): void {
    if (root === undefined) return;
    walk(root, (node) => {
      const name = nameIn(node);
      if (name !== undefined) {
        const reference = resolveName(block, node as Expr, name, (scope) => this.#ready.has(scope));
        if (reference) block.references.set(node, reference);
      } else if (node.type === 'Select') this.subquery(block, node);
      else if (node.type === 'InTableExpr') this.#inTable(block, node.rhs);
      else if (isWindow(node)) block.windows.push(node);
      else if (isCall(node) && isAggregate(node, block.functions)) block.aggregates.push(node);
      block.volatile ||= isVolatile(node, block.functions);
      this.isIncomplete ||= isUnknown(node, block.functions);
      return name === undefined && node.type !== 'Select';
    });
  }

  #query(node: Select | undefined, sql: string, withs: readonly With[], parent: SelectBlock | undefined): Query {
    let depth = 0;
    for (let block = parent; block; block = block.query.parent) depth += 1;
    this.#selects += 1 + (node?.compounds?.length ?? 0);
    if (this.#selects > MAX_SELECTS || depth > MAX_QUERY_DEPTH) {
      throw new SprintError(
        'LIMIT',
        `With its views and common tables written out, the statement has more than ${MAX_SELECTS} SELECTs, ` +
          `or more than ${MAX_QUERY_DEPTH} inside each other. Simplify it.`,
      );
    }
    const visible = node?.with ? [...withs, node.with] : withs;
    const query: Query = { node, sql, withs: visible, parent, blocks: [], correlated: false, recursive: false };
    parent?.children.push(query);
    return query;
  }

  #block(node: OneSelect | undefined, query: Query, outer: SelectBlock | undefined): SelectBlock {
    const lists = { sources: [], conditions: [], outputs: [], children: [], aggregates: [], windows: [] };
    const block: SelectBlock = {
      node,
      query,
      functions: this.schema.functions,
      outer,
      ...lists,
      references: new Map(),
      hasUnknownColumns: false,
      aliasInDoubt: false,
      volatile: false,
    };
    query.blocks.push(block);
    return block;
  }

  #fill(query: Query, outer: SelectBlock | undefined): Query {
    const { node } = query;
    if (node === undefined) return query;
    const first = this.#select(node.select, query, outer);
    for (const { select } of node.compounds ?? []) this.#select(select, query, outer);
    // A compound's ORDER BY can only repeat result columns.
    for (const { expr } of node.compounds ? [] : (node.orderBy ?? [])) {
      if (outputFor(first, expr, 'order') === undefined) this.expression(first, expr);
    }
    if (node.limit && contains(node.limit, (each) => isSubquery(each) || nameIn(each) !== undefined)) {
      this.isIncomplete = true;
    }
    this.expression(first, node.limit);
    if (outer && query.blocks.some((block) => block.aggregates.some((call) => mayBelongOutside(block, call)))) {
      this.isIncomplete = true;
    }
    return query;
  }

  #select(node: OneSelect, query: Query, outer: SelectBlock | undefined): SelectBlock {
    const block = this.#block(node, query, outer);
    if (node.type === 'SelectValues') {
      for (const index of node.values[0]?.values.keys() ?? []) {
        block.outputs.push({ name: `column${index + 1}`, named: true, expr: undefined, field: undefined });
      }
      this.expression(block, node);
      return block;
    }
    this.from(block, node.from);
    for (const column of node.columns) this.#output(block, column);
    this.where(block, node.whereClause);
    for (const part of [...(node.groupBy ?? []), node.having, ...(node.windowClause ?? [])])
      this.expression(block, part);
    return block;
  }

  #output(block: SelectBlock, column: ResultColumn): void {
    if (column.type === 'ExprResultColumn') {
      const { expr, alias } = column;
      const name = alias?.name.text ?? nameIn(bare(expr)) ?? textOf(expr, block.query.sql);
      block.outputs.push({ name, named: alias !== undefined, expr, field: undefined });
      this.expression(block, expr);
      return;
    }
    const qualifier = column.type === 'TableStarResultColumn' ? fold(column.table.text) : undefined;
    for (const source of block.sources.filter(({ alias }) => qualifier === undefined || alias === qualifier)) {
      block.hasUnknownColumns ||= source.hasUnknownColumns;
      for (const field of source.fields.filter((each) => !isHiddenId(each))) {
        if (field.hidden && (qualifier === undefined || source.relation.type === 'computed')) continue;
        block.outputs.push({ name: field.name, named: true, expr: undefined, field });
      }
    }
  }

  #on(block: SelectBlock, { constraint }: JoinedSelectTable): Expr[] {
    if (constraint?.type !== 'OnJoinConstraint') return [];
    this.#postpone(block, [constraint.expr]);
    return operandsOf(constraint.expr, 'And');
  }

  #using(
    block: SelectBlock,
    { constraint }: JoinedSelectTable,
    kind: number,
    left: Source[],
    right: Source,
  ): [Field, Field][] {
    const listed = constraint?.type === 'UsingJoinConstraint' ? constraint.columns.map(({ text }) => text) : undefined;
    if (listed === undefined && (kind & NATURAL) === 0) return [];
    // After a RIGHT JOIN a shared name means whichever side is not NULL.
    const sided = kind & RIGHT || left[0]?.nullable;
    if (
      sided ||
      block.sources.some(({ hasUnknownColumns, relation }) => hasUnknownColumns || relation.type === 'computed')
    )
      this.isIncomplete = true;
    return (listed ?? right.fields.map(({ name }) => name)).flatMap((name) => {
      const [first] = left.flatMap((source) => fieldNamed(source, name) ?? []);
      const second = fieldNamed(right, name);
      if (first === undefined || second === undefined) return [];
      second.hidden = true;
      return [[first, second]];
    });
  }

  #postpone(block: SelectBlock, exprs: readonly Expr[]): void {
    this.#pending.set(block, [...(this.#pending.get(block) ?? []), ...exprs]);
  }

  #item(block: SelectBlock, item: SelectTable): Source {
    const alias = item.alias && fold(item.alias.name.text);
    switch (item.type) {
      case 'SelectSelectTable': {
        const query = this.#query(item.select, block.query.sql, block.query.withs, block);
        return this.#derived(block, alias ?? '', this.#fill(query, block.outer), undefined, undefined);
      }
      case 'SubSelectTable':
        this.isIncomplete = true;
        this.from(block, item.from);
        return this.row(block, alias ?? '', undefined);
      default: {
        const source = this.#named(block, item.tblName, alias ?? fold(item.tblName.objName.text));
        if (item.type === 'TableCallSelectTable') source.arguments = item.args;
        if (source.arguments) this.#postpone(block, source.arguments);
        return source;
      }
    }
  }

  #inTable(block: SelectBlock, name: QualifiedName): void {
    const inner = this.#block(undefined, this.#query(undefined, block.query.sql, block.query.withs, block), block);
    this.#named(inner, name, '');
  }

  #named(block: SelectBlock, name: QualifiedName, alias: string): Source {
    const { withs, sql } = block.query;
    const matches = ({ tblName }: CommonTableExpr) => fold(tblName.text) === fold(name.objName.text);
    const level = name.dbName ? -1 : withs.findLastIndex(({ ctes }) => ctes.some(matches));
    const common = withs[level]?.ctes.find(matches);
    if (common === undefined) return this.#stored(block, name, alias);
    return this.#expand(block, alias, common, sql, withs.slice(0, level + 1));
  }

  #stored(block: SelectBlock, { objName: { text: name } }: QualifiedName, alias: string): Source {
    const table = this.schema.table(name);
    if (table) return this.#source(block, alias, { type: 'table', table }, table);
    const view = this.schema.view(name);
    if (view) return this.#expand(block, alias, view, view.sql, []);
    const json = JSON_TABLE.test(name) && this.schema.objectsOf(name).length === 0;
    const virtual = this.schema.virtualTable(name);
    const isSpread = this.schema.spreadContentOf(name).length > 0;
    const relation: Relation = json ? { type: 'computed' } : { type: 'opaque', name, virtual, isSpread };
    const source = this.#source(block, alias, relation, undefined);
    // The hidden columns of a virtual table stay unknown, since "=" does not compare them.
    source.hasUnknownColumns = !json;
    for (const [field, column] of virtual?.fields ?? [])
      source.fields.push({ source, name: field, column, hidden: field === 'rowid' });
    for (const column of json ? [...JSON_COLUMNS, ...JSON_ARGUMENTS] : []) {
      source.fields.push({ source, name: column, column: undefined, hidden: JSON_ARGUMENTS.includes(column) });
    }
    return source;
  }

  #expand(
    block: SelectBlock,
    alias: string,
    definition: CommonTableExpr | View,
    sql: string,
    withs: readonly With[],
  ): Source {
    const active = this.#expanding.get(definition);
    if (active) {
      active.recursive = true;
      for (let query: Query | undefined = block.query; query && query !== active; query = query.parent?.query) {
        query.correlated = true;
      }
      return this.row(block, alias, undefined);
    }
    const view = 'create' in definition ? definition : undefined;
    const { select, columns } = 'create' in definition ? definition.create : definition;
    const query = this.#query(select, sql, withs, block);
    this.#expanding.set(definition, query);
    this.#fill(query, view ? undefined : block.outer);
    this.#expanding.delete(definition);
    const names = columns?.map(({ colName }) => colName.text);
    return this.#derived(block, alias, query, names, view);
  }

  #derived(
    block: SelectBlock,
    alias: string,
    query: Query,
    listed: string[] | undefined,
    view: View | undefined,
  ): Source {
    const source = this.#source(block, alias, { type: 'query', query, view }, undefined);
    const { outputs = [], hasUnknownColumns = true } = query.blocks[0] ?? {};
    const names = listed ?? (hasUnknownColumns ? [] : outputs.map(({ name }) => name));
    // SQLite renames repeated columns, and those called true or false.
    const renamed = new Set(names.map(fold)).size < names.length || names.some((name) => /^(true|false)$/i.test(name));
    const unnamed = !listed && outputs.some(({ named, expr }) => !named && expr && nameIn(bare(expr)) === undefined);
    if (view && !listed && outputs.some(isRenamedByView)) this.isIncomplete = true;
    source.hasUnknownColumns = renamed || (!listed && hasUnknownColumns) || unnamed;
    for (const name of renamed ? [] : names) {
      source.fields.push({ source, name, column: undefined, hidden: false });
    }
    return source;
  }

  #source(block: SelectBlock, alias: string, relation: Relation, shape: Table | undefined): Source {
    const source: Source = { block, alias, relation, shape, fields: [], hasUnknownColumns: false, nullable: false };
    for (const column of [...(shape?.columns ?? []), ...(shape?.hiddenId ? [shape.hiddenId] : [])]) {
      source.fields.push({ source, name: column.name, column, hidden: false });
    }
    block.sources.push(source);
    this.sources.push(source);
    return source;
  }
}

/** A view calls `rowid` by the name of the INTEGER PRIMARY KEY, and `likely(x)` by that of x. */
function isRenamedByView({ named, name, expr }: Output): boolean {
  return !named && expr !== undefined && (/^(rowid|oid|_rowid_)$/i.test(name) || /likel/.test(functionOf(bare(expr))));
}

/** An aggregate that names columns, but none of its own query's, makes an enclosing query aggregate instead. */
function mayBelongOutside(block: SelectBlock, call: AstNode): boolean {
  const isOwn = (node: AstNode) => {
    const reference = block.references.get(node);
    return reference?.type === 'field' && reference.field.source.block === block;
  };
  return block.query.correlated && contains(call, (node) => nameIn(node) !== undefined) && !contains(call, isOwn);
}
