// The affinity and collation that an expression brings to a comparison, and how to give them back to a value
// that has been copied into another database.

import type { Expr } from 'sqlite3-parser';
import { type Affinity, affinityOf } from '../catalog/table.js';
import { fold, quoteName } from '../names.js';
import { functionOf } from '../syntax/functions.js';
import { contains, withoutParentheses } from '../syntax/tree.js';
import { type Field, type Output, originOf, type SelectBlock } from './query.js';

export interface ExpressionType {
  /** No affinity is not the same as BLOB: it gives way to the other operand's. */
  readonly affinity: Affinity | undefined;
  /** A stored value would be converted further than CAST converts it. */
  readonly cast: boolean;
  readonly collation: string | undefined;
  /** It comes from COLLATE, and so overrides a column's. */
  readonly explicit: boolean;
}

const PLAIN: ExpressionType = { affinity: undefined, cast: false, collation: undefined, explicit: false };

/** Undefined where SQLite's rules are not followed here. With `compared` false, the affinity need not be right. */
export function expressionType(block: SelectBlock, outer: Expr, compared: boolean): ExpressionType | undefined {
  const expr = withoutParentheses(outer);
  const reference = block.references.get(expr);
  if (reference?.type === 'field') return fieldType(reference.field, compared);
  if (reference?.type === 'alias') return outputType(block, reference.output, compared);
  if (
    expr.type === 'CollateExpr' ||
    expr.type === 'CastExpr' ||
    (expr.type === 'UnaryExpr' && expr.op === 'Positive')
  ) {
    const inner = expressionType(block, expr.expr, compared && expr.type === 'CollateExpr');
    if (inner === undefined) return undefined;
    if (expr.type === 'CollateExpr') return { ...inner, collation: fold(expr.collation), explicit: true };
    if (expr.type === 'UnaryExpr' || !compared) return { ...inner, affinity: undefined, cast: false };
    return expr.typeName && { ...inner, affinity: affinityOf(expr.typeName.name), cast: true };
  }
  if (reference?.type === 'word') return PLAIN;
  const unresolved = expr.type === 'Id' || expr.type === 'NameExpr' || expr.type === 'QualifiedExpr';
  if (unresolved || /likel/.test(functionOf(expr)) || (compared && expr.type === 'SubqueryExpr')) return undefined;
  return collatesWithin(block, expr) ? undefined : PLAIN;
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

/** How to declare a column for values of this type, and the expression that reads them as that type. */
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
