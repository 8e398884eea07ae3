// The type of an expression: the affinity and collation that it brings to a comparison, and whether its value can
// carry a JSON subtype. A value that is copied into another database loses all three. So a rewrite that copies one
// must know its type, and gives up wherever these functions do not know it.

import type { Expr } from 'sqlite3-parser';
import { type Affinity, affinityOf, type Table } from '../catalog/table.js';
import { fold, quoteName } from '../names.js';
import { argumentsOf, functionOf, isAggregate, isCall } from '../syntax/functions.js';
import { scalarOperands } from '../syntax/scalar-grammar.js';
import { contains, withoutParentheses } from '../syntax/tree.js';
import { type Field, type Output, originOf, type Query, type SelectBlock } from './query.js';

export interface ExpressionType {
  /** Having no affinity differs from BLOB affinity, since it gives way to that of the other operand. */
  readonly affinity: Affinity | undefined;
  /** The affinity comes from a CAST. A column of that affinity would convert the value further than the CAST did. */
  readonly cast: boolean;
  readonly collation: string | undefined;
  /** The collation comes from COLLATE, and so overrides that of a column. */
  readonly explicit: boolean;
}

const PLAIN: ExpressionType = { affinity: undefined, cast: false, collation: undefined, explicit: false };

/** The columns of `json_each` and `json_tree` that never carry a subtype. */
const PLAIN_JSON_COLUMNS = new Set(['key', 'type', 'atom', 'id', 'parent', 'fullkey', 'path']);

/** With `compared` false, the caller will not compare the value with another, so the affinity need not be right. */
export function expressionType(block: SelectBlock, outer: Expr, compared: boolean): ExpressionType | undefined {
  const expr = withoutParentheses(outer);
  const reference = block.references.get(expr);
  if (reference?.type === 'field') return fieldType(reference.field, compared);
  if (reference?.type === 'alias') return outputType(block, reference.output, compared);
  if (reference?.type === 'word') return PLAIN;
  if (expr.type === 'CollateExpr') {
    const inner = expressionType(block, expr.expr, compared);
    return inner && { ...inner, collation: fold(expr.collation), explicit: true };
  }
  if (expr.type === 'CastExpr' || (expr.type === 'UnaryExpr' && expr.op === 'Positive')) {
    const inner = expressionType(block, expr.expr, false);
    if (expr.type === 'UnaryExpr' || !compared) return inner && { ...inner, affinity: undefined, cast: false };
    return inner && expr.typeName && { ...inner, affinity: affinityOf(expr.typeName.name), cast: true };
  }
  return isComputed(block, expr, compared) && !collatesWithin(block, expr) ? PLAIN : undefined;
}

/** The nodes whose value has no affinity, and no collation unless COLLATE stands under them. */
function isComputed({ functions }: SelectBlock, expr: Expr, compared: boolean): boolean {
  // likely(x) and its kin keep some of the type of x.
  if (isCall(expr)) return !/likel/.test(functionOf(expr));
  if (expr.type === 'SubqueryExpr') return !compared;
  return (
    ['ExistsExpr', 'InSelectExpr', 'InTableExpr'].includes(expr.type) || scalarOperands(expr, functions) !== undefined
  );
}

export function outputType(block: SelectBlock, { expr, field }: Output, compared: boolean): ExpressionType | undefined {
  return expr ? expressionType(block, expr, compared) : field && fieldType(field, compared);
}

export function fieldType(field: Field, compared: boolean): ExpressionType | undefined {
  const { column, source } = field;
  if (column) return { ...PLAIN, affinity: column.affinity, collation: column.collation };
  if (source.relation.type === 'computed') return { ...PLAIN, affinity: 'BLOB', collation: 'binary' };
  const origin = originOf(field);
  const inner = origin && outputType(origin.block, origin.output, compared);
  return inner && { ...inner, collation: inner.collation ?? 'binary', explicit: false };
}

/** An explicit collation passes up through operators and functions. */
export function collatesWithin(block: SelectBlock, expr: Expr): boolean {
  return contains(expr, (node) => {
    const reference = block.references.get(node);
    const aliased = reference?.type === 'alias' ? reference.output.expr : undefined;
    return node.type === 'CollateExpr' || (aliased !== undefined && collatesWithin(block, aliased));
  });
}

/** Whether the value is sure to carry no JSON subtype. */
export function lacksSubtype(block: SelectBlock, expr: Expr): boolean {
  const reference = block.references.get(expr);
  if (reference?.type === 'field') return fieldLacksSubtype(reference.field);
  if (reference?.type === 'alias') return outputLacksSubtype(block, reference.output);
  if (reference?.type === 'word' || expr.type === 'ExistsExpr' || expr.type === 'InSelectExpr') return true;
  if (expr.type === 'BinaryExpr' && expr.op === 'ArrowRight') return false;
  if (expr.type === 'BinaryExpr' && expr.op === 'ArrowRightShift') return true;
  const name = functionOf(expr);
  if (name.startsWith('json')) return false;
  if (/^(count|sum|total|avg|random|randomblob)$/.test(name)) return true;
  // Any other operator or function may hand an operand on as it is.
  const operands = isAggregate(expr, block.functions) ? argumentsOf(expr) : scalarOperands(expr, block.functions);
  return operands?.every((operand) => operand === undefined || lacksSubtype(block, operand)) ?? false;
}

export function outputLacksSubtype(block: SelectBlock, { expr, field }: Output): boolean {
  return expr ? lacksSubtype(block, expr) : field !== undefined && fieldLacksSubtype(field);
}

export function fieldLacksSubtype(field: Field): boolean {
  const { column, source, name } = field;
  if (source.relation.type === 'table') return !column?.generated || !mayGenerateJson(source.relation.table);
  if (source.relation.type === 'computed') return column === undefined && PLAIN_JSON_COLUMNS.has(name);
  const origin = originOf(field);
  return origin !== undefined && outputLacksSubtype(origin.block, origin.output);
}

/** Whether reading one of the table's generated columns may give a value with a JSON subtype. */
export function mayGenerateJson({ columns, sql }: Table): boolean {
  return columns.some(({ generated }) => generated) && /json|->/i.test(sql);
}

export function resultLacksSubtypes({ blocks }: Query): boolean {
  return blocks.every((block) =>
    block.node?.type === 'SelectValues'
      ? block.node.values.every(({ values }) => values.every((expr) => lacksSubtype(block, expr)))
      : !block.hasUnknownColumns && block.outputs.every((output) => outputLacksSubtype(block, output)),
  );
}

/** How to declare a column for values of a type, and the expression that reads them back with that type. */
export function carrier(name: string, type: ExpressionType = PLAIN): { declaration: string; expression: string } {
  const collate = type.collation === undefined ? '' : ` COLLATE ${quoteName(type.collation)}`;
  const stored = type.cast ? undefined : type.affinity;
  // A unary plus drops a column's affinity, and a function drops its collation too.
  let expression = stored ? name : `(+${name})`;
  if (!stored && type.collation === undefined) expression = `ifnull(${name}, NULL)`;
  if (type.cast) expression = `CAST(${expression} AS ${type.affinity})`;
  return {
    declaration: `${name} ${stored ?? ''}${collate}`,
    expression: type.explicit ? `(${expression}${collate})` : expression,
  };
}
