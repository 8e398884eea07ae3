// An INSERT, UPDATE or DELETE with its names resolved, whether it is a statement or a step of a trigger.

import type {
  DeleteStmt,
  Expr,
  InsertStmt,
  ResolveType,
  SelectTriggerCmd,
  SetAssignment,
  TriggerCmd,
  UpdateStmt,
  Upsert,
} from 'sqlite3-parser';
import type { Column, Table } from '../catalog/table.js';
import { fold } from '../names.js';
import { bare, membersOf } from '../syntax/tree.js';
import { blocksUnder, type Field, fieldIn, outputField, type Query, type SelectBlock, type Source } from './query.js';
import type { Resolver } from './resolver.js';

export type WriteNode = InsertStmt | UpdateStmt | DeleteStmt | Exclude<TriggerCmd, SelectTriggerCmd>;

/** The value that a write gives a column. If it has neither an expression nor a field, nothing is known of it. */
export interface ColumnValue {
  readonly block: SelectBlock;
  readonly expr: Expr | undefined;
  readonly field: Field | undefined;
}

export class Write {
  readonly node: WriteNode;
  readonly kind: 'insert' | 'update' | 'delete';
  /** The name of the table or view that is written. */
  readonly name: string;
  readonly table: Table | undefined;
  readonly resolution: ResolveType | undefined;
  /** The block that finds the rows of an UPDATE or DELETE. Every subquery of the write is nested in it. */
  readonly block: SelectBlock;
  /** The rows that an UPDATE or DELETE finds. */
  readonly target: Source | undefined;
  /** The rows that an INSERT adds, unless they are DEFAULT VALUES. */
  readonly rows: Query | undefined;
  /** The columns that `rows` fill. */
  readonly columns: readonly (Column | undefined)[] = [];
  readonly upserts: Upsert[] = [];
  /** The names that a SET clause assigns, in lower case. */
  readonly assigned = new Set<string>();
  /** The values that SET clauses give each column, except where a column is assigned to itself. */
  readonly #changes = new Map<Column | undefined, ColumnValue[]>();

  constructor(resolver: Resolver, node: WriteNode, sql: string, outer: SelectBlock | undefined) {
    this.node = node;
    this.name = node.tblName.objName.text;
    this.table = resolver.schema.table(this.name);
    this.resolution = 'orConflict' in node ? node.orConflict : undefined;
    const clause = 'with' in node ? node.with : undefined;
    const block = resolver.blank(sql, clause, outer);
    this.block = block;
    /** RETURNING and an upsert get blocks of their own, since the statement's conditions do not hold for their rows. */
    const scope = (...aliases: string[]): SelectBlock => {
      const inner = resolver.blank(sql, clause, outer);
      block.children.push(inner.query);
      const rows = aliases.map((alias) => resolver.row(inner, fold(alias), this.table));
      for (const field of rows[1]?.fields ?? []) field.hidden = true;
      return inner;
    };

    if (node.type === 'InsertStmt' || node.type === 'InsertTriggerCmd') {
      this.kind = 'insert';
      const body = node.type === 'InsertStmt' ? node.body : node;
      const listed = node.type === 'InsertStmt' ? node.columns : node.colNames;
      if (body.type !== 'DefaultValuesInsertBody') {
        this.rows = resolver.subquery(block, body.select);
        this.columns = listed?.map(({ text }) => this.table?.column(text)) ?? this.table?.stored ?? [];
        for (let upsert = body.upsert; upsert; upsert = upsert.next) this.upserts.push(upsert);
      }
      for (const { doClause } of this.upserts) {
        if (doClause.type !== 'SetUpsertDo') continue;
        const inner = scope((node.tblName.alias ?? node.tblName.objName).text, 'excluded');
        this.#assign(resolver, inner, doClause.sets, inner.sources);
        resolver.expression(inner, doClause.whereClause);
      }
    } else {
      this.kind = 'sets' in node ? 'update' : 'delete';
      // The target comes last, since it takes no part in the joins of UPDATE FROM.
      if ('from' in node) resolver.from(block, node.from);
      this.target = resolver.target(block, node.tblName);
      resolver.where(block, node.whereClause);
      if ('sets' in node) this.#assign(resolver, block, node.sets, [this.target]);
      if ('limit' in node) for (const part of [...(node.orderBy ?? []), node.limit]) resolver.expression(block, part);
    }
    if ('returning' in node && node.returning) {
      const inner = scope(this.name);
      for (const column of node.returning) resolver.expression(inner, column);
    }
  }

  get blocks(): SelectBlock[] {
    return blocksUnder(this.block);
  }

  /** Whether the write can update existing rows, as an UPDATE or an upsert can. */
  get updates(): boolean {
    return this.assigned.size > 0;
  }

  /** The new values that SET gives a column. */
  changesTo(column: Column | undefined): readonly ColumnValue[] {
    return (column && this.#changes.get(column)) || [];
  }

  /**
   * Returns what an INSERT gives a column, once for each row of VALUES or each SELECT. Returns undefined if the INSERT
   * leaves the column out.
   */
  insertedValuesOf(column: Column | undefined): ColumnValue[] | undefined {
    const index = column ? this.columns.indexOf(column) : -1;
    if (index < 0) return undefined;
    return (this.rows?.blocks ?? []).flatMap((block): ColumnValue[] => {
      if (block.node?.type === 'SelectValues')
        return block.node.values.map(({ values }) => columnValue(block, values[index]));
      const output = block.hasUnknownColumns ? undefined : block.outputs[index];
      return [{ block, expr: output?.expr, field: outputField(block, output) }];
    });
  }

  /** Whether an INSERT may give its own value for a surrogate id, which must then be checked on every shard. */
  get givesSurrogate(): boolean {
    const columnValues = this.insertedValuesOf(this.table?.surrogate) ?? [];
    return columnValues.some(({ expr }) => expr === undefined || bare(expr).type !== 'NullLiteral');
  }

  /** Whether an INSERT lists a column twice. Which value SQLite then takes depends on whether it is the rowid. */
  get repeatsColumn(): boolean {
    return new Set(this.columns).size < this.columns.length;
  }

  #assign(resolver: Resolver, block: SelectBlock, sets: readonly SetAssignment[], own: readonly Source[]): void {
    for (const { colNames, expr } of sets) {
      resolver.expression(block, expr);
      const members = membersOf(expr);
      for (const [index, { text }] of colNames.entries()) {
        const column = this.table?.column(text);
        this.assigned.add(fold(text));
        const value = columnValue(block, members.length === colNames.length ? members[index] : undefined);
        // `c = excluded.c` counts as no change too: a row that conflicts with the excluded row has its key, and the
        // excluded row's id has been checked.
        const same = value.field !== undefined && value.field.column === column && own.includes(value.field.source);
        if (!same) this.#changes.set(column, [...this.changesTo(column), value]);
      }
    }
  }
}

function columnValue(block: SelectBlock, expr: Expr | undefined): ColumnValue {
  return { block, expr, field: expr && fieldIn(block, expr) };
}
