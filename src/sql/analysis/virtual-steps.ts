// Virtual tables live on shard 0, but the triggers that maintain them fire wherever their rows are written. A step of
// such a trigger can be postponed: where the trigger fires, the step only records the values that it would use, and
// shard 0 runs it with those values once the statement has ended. The grammar is:
//
//   INSERT INTO virtual [(columns)] VALUES (values), …  |  INSERT INTO virtual [(columns)] SELECT …
//   UPDATE virtual SET column = value, … [WHERE condition]  |  DELETE FROM virtual [WHERE condition]
//
// A condition is `column = value AND …` or `rowid IN (SELECT …)`. No value may depend on the virtual table.

import type { AstNode, Expr, ResolveType, Select } from 'sqlite3-parser';
import { blocksUnder, fieldIn } from '../binder/query.js';
import { Resolver } from '../binder/resolver.js';
import { Write } from '../binder/write.js';
import type { Schema, Trigger } from '../catalog/schema.js';
import type { Table } from '../catalog/table.js';
import type { VirtualTable } from '../catalog/virtual-tables.js';
import { fold, quoteName, quoteString } from '../names.js';
import { applyEdits } from '../syntax/edits.js';
import { functionOf, needsVirtualTables } from '../syntax/functions.js';
import { rangeOf } from '../syntax/render.js';
import { RESERVED } from '../syntax/sql-text.js';
import { contains, nameIn, operandsOf, textOf, withoutParentheses } from '../syntax/tree.js';

/** The function that records a step. Its arguments are the step's id, and then the values. */
export const POSTPONE = `${RESERVED}postpone`;

export interface VirtualStep {
  /** The id is unique in its schema. */
  readonly id: string;
  readonly node: AstNode;
  readonly target: VirtualTable;
  /** The steps that take its place where it is postponed. */
  readonly recording: string;
  /** It affects only what belongs to the trigger's own row, so it does not matter in which order rows fire it. */
  readonly commutes: boolean;
  /** Its text for shard 0, with a parameter for each value. The text of an INSERT ends before its row. */
  sqlFor(resolution: ResolveType): string;
}

/** What a step comes to, before it is given its id. */
interface Parts extends Pick<VirtualStep, 'commutes' | 'sqlFor'> {
  /** One SELECT for each entry records the step, with these values, and for each row of this query. */
  readonly records: readonly { readonly values: readonly string[]; readonly rows?: string }[];
}

/** The commands of FTS5 that read all of an index's content. */
const READS_CONTENT = new Set(['rebuild', 'integrity-check']);

/** Whether a write to a virtual table is sure to read none of its external content. */
export function leavesContentAlone({ node }: Write, target: VirtualTable): boolean {
  if (target.content === undefined) return true;
  if (node.type !== 'InsertStmt' && node.type !== 'InsertTriggerCmd') return false;
  const names = node.type === 'InsertStmt' ? node.columns : node.colNames;
  const position = names?.findIndex(({ text }) => fold(text) === fold(target.name)) ?? -1;
  const body = node.type === 'InsertStmt' ? node.body : node;
  if (position < 0 || body.type === 'DefaultValuesInsertBody') return true;
  const rows = rowsOf(body.select) ?? [[]];
  return rows.every((row) => {
    const command = row[position];
    return command?.type === 'StringLiteral' && !READS_CONTENT.has(fold(command.value));
  });
}

/** Returns the trigger's steps that can be postponed. */
export function virtualStepsOf(schema: Schema, trigger: Trigger): VirtualStep[] {
  const { sql, create } = trigger;
  return create.commands.flatMap((node, position) => {
    const target = node.type === 'SelectTriggerCmd' ? undefined : schema.virtualTable(node.tblName.objName.text);
    if (node.type === 'SelectTriggerCmd' || target === undefined || target.module === 'fts5vocab') return [];
    const table = schema.table(create.tblName.objName.text);
    const resolver = new Resolver(schema);
    const root = resolver.blank(sql, undefined, undefined);
    for (const alias of ['new', 'old']) resolver.row(root, alias, table);
    const write = new Write(resolver, node, sql, root);
    const isSelfContained =
      resolver.sources.every((source) => source === write.target || source.relation.type !== 'opaque') &&
      !contains(node, (each) => needsVirtualTables(functionOf(each)));
    if (!isSelfContained || !leavesContentAlone(write, target)) return [];
    const parts = (write.target ? changeParts : insertParts)(write, target, table);
    if (parts === undefined) return [];
    const id = `${position} ${trigger.name}`;
    const recordings = parts.records.map(({ values, rows }) => {
      const call = `SELECT ${POSTPONE}(${[quoteString(id), ...values]})`;
      return rows === undefined ? call : `${call} FROM ${rows}`;
    });
    return { id, node, target, recording: recordings.join('; '), commutes: parts.commutes, sqlFor: parts.sqlFor };
  });
}

/** Returns the definition of a trigger in which every step that can be postponed is only recorded. */
export function postponing(schema: Schema, table: string, name: string): string | undefined {
  const trigger = schema.triggersOn(table).find((each) => each.name === name);
  if (trigger === undefined) return undefined;
  const edits = virtualStepsOf(schema, trigger).map(({ node, recording }) => ({ ...rangeOf(node), text: recording }));
  return applyEdits(trigger.sql, edits);
}

function insertParts(write: Write, target: VirtualTable, table: Table | undefined): Parts | undefined {
  const { node, block } = write;
  if (node.type !== 'InsertTriggerCmd' || node.upsert || node.select.compounds || node.select.orderBy) return undefined;
  const { sql } = block.query;
  const names = node.colNames?.map(({ text }) => fold(text)) ?? target.columnNames;
  const idNames = ['rowid', 'oid', '_rowid_', ...(target.isFullText ? [] : target.columnNames.slice(0, 1))];
  const idPosition = names.findLastIndex((name) => idNames.includes(name));
  const rows = rowsOf(node.select);
  // A row that gets a new id conflicts with no other. A command without an id may affect them all.
  const commutes =
    idPosition < 0 ? !names.includes(fold(target.name)) : !!rows?.every((row) => identifiesRow(row[idPosition], table));
  const columns = names.map((_, position) => `c${position}`);
  // With a command column in front, be it NULL, a 'delete' and the INSERT after it can share a statement.
  const command = names.indexOf(fold(target.name));
  const arranged = (items: readonly string[], absent: string): readonly string[] =>
    target.isFullText ? [items[command] ?? absent, ...items.filter((_, position) => position !== command)] : items;
  const list = arranged(names, fold(target.name)).map(quoteName);
  return {
    commutes,
    records:
      node.select.select.type === 'SelectValues' && rows
        ? rows.map((row) => ({
            values: arranged(
              row.map((expr) => textOf(expr, sql)),
              'NULL',
            ),
          }))
        : [{ values: arranged(columns, 'NULL'), rows: renamed(textOf(node.select, sql), columns) }],
    sqlFor: (resolution) => `INSERT OR ${resolution.toUpperCase()} INTO ${quoteName(target.name)} (${list}) VALUES`,
  };
}

function changeParts(write: Write, target: VirtualTable, table: Table | undefined): Parts | undefined {
  const { node, block } = write;
  if (node.type !== 'UpdateTriggerCmd' && node.type !== 'DeleteTriggerCmd') return undefined;
  const { sql } = block.query;
  const sets = node.type === 'UpdateTriggerCmd' ? node.sets : [];
  if (('from' in node && node.from) || !sets.every((set) => set.colNames.length === 1 && isOutside(write, set.expr)))
    return undefined;
  const values = sets.map(({ expr }) => textOf(expr, sql));
  const assignments = sets.map(({ colNames: [name] }) => `${quoteName(name?.text ?? '')} = ?`);
  const conditions: string[] = [];
  const tests = operandsOf(node.whereClause, 'And');
  let rows: string | undefined;
  let commutes = false;
  for (const test of tests) {
    const isList = test.type === 'InSelectExpr' && !test.not && tests.length === 1;
    if (!isList && (test.type !== 'BinaryExpr' || test.op !== 'Equals')) return undefined;
    const [left, right] = test.type === 'InSelectExpr' ? [test.lhs, test.rhs] : [test.left, test.right];
    const reference = block.references.get(withoutParentheses(left));
    const column = reference?.type === 'field' && reference.field.source === write.target && reference.field.column;
    if (!column || !isOutside(write, right)) return undefined;
    const isId = column.affinity === 'INTEGER';
    if (right.type === 'Select') {
      // The rows are changed one by one, so none may get the id of a later one.
      const assignsId = sets.some(({ colNames }) => !target.columnNames.includes(fold(colNames[0]?.text ?? '')));
      if (!isId || assignsId || right.compounds || (sets.length > 0 && !target.isFullText)) return undefined;
      rows = renamed(textOf(right, sql), ['c0']);
      values.push('c0');
    } else {
      // A parameter has no affinity. Nor has a column of the trigger's row, unless it is the rowid.
      if (!isId && !right.type.endsWith('Literal') && block.references.get(right)?.type !== 'field') return undefined;
      values.push(textOf(right, sql));
      commutes ||= identifiesRow(right, table);
    }
    const isRowid = !isId && right.type !== 'Select' && table?.id && fieldIn(block, right)?.column === table.id;
    conditions.push(`${quoteName(column.name)} = ${isRowid ? 'CAST(? AS INTEGER)' : '?'}`);
  }
  const name = quoteName(target.name);
  const where = conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : '';
  return {
    commutes,
    records: [{ values, rows }],
    sqlFor: (resolution) =>
      sets.length > 0
        ? `UPDATE OR ${resolution.toUpperCase()} ${name} SET ${assignments}${where}`
        : `DELETE FROM ${name}${where}`,
  };
}

/** The rows of a VALUES clause, or the one list of result columns of a SELECT without stars. */
function rowsOf({ select, compounds }: Select): (readonly Expr[])[] | undefined {
  if (compounds) return undefined;
  if (select.type === 'SelectValues') return select.values.map(({ values }) => values);
  const exprs = select.columns.flatMap((column) => (column.type === 'ExprResultColumn' ? column.expr : []));
  return exprs.length === select.columns.length ? [exprs] : undefined;
}

function renamed(select: string, columns: readonly string[]): string {
  return `(WITH ${RESERVED}step (${columns}) AS (${select}) SELECT * FROM ${RESERVED}step)`;
}

/** Whether a part of an UPDATE or DELETE is sure to name no column of the virtual table. */
function isOutside({ block, target }: Write, part: AstNode): boolean {
  const blocks = blocksUnder(block);
  return !contains(part, (node) => {
    if (nameIn(node) === undefined || rowColumnIn(node) !== undefined) return false;
    const reference = blocks.map(({ references }) => references.get(node)).find((each) => each !== undefined);
    return reference?.type !== 'field' || reference.field.source === target;
  });
}

/** Whether rows on different shards have different values of the expression. */
function identifiesRow(expr: Expr | undefined, table: Table | undefined): boolean {
  const column = expr && table?.column(rowColumnIn(expr) ?? '');
  if (!table || !column) return false;
  const isUnique = table.indexes.some(
    ({ kind, name, columns }) => kind !== 'INDEX' && !name && columns.every((each) => each === column),
  );
  return column === table.id || column === table.key || isUnique;
}

/** The column's name, if the expression is `new.column` or `old.column`. */
function rowColumnIn(expr: AstNode): string | undefined {
  return expr.type === 'QualifiedExpr' && /^(new|old)$/i.test(expr.table.text) ? expr.column.text : undefined;
}
