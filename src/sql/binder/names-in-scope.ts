// Finds what a column name means, as SQLite does. Where it cannot be sure, it says nothing.

import type { Expr } from 'sqlite3-parser';
import { isRowidName } from '../catalog/table.js';
import { fold } from '../names.js';
import {
  type Field,
  fieldFor,
  isHiddenId,
  namedOutput,
  type Reference,
  type SelectBlock,
  type Source,
} from './query.js';

/** A block whose aliases a name can see: its result columns cannot see each other. */
export type Ready = (block: SelectBlock) => boolean;

export function resolveName(block: SelectBlock, expr: Expr, name: string, ready: Ready): Reference | undefined {
  const qualifier = expr.type === 'QualifiedExpr' ? fold(expr.table.text) : undefined;
  // "main.t.c" passes over a subquery that is called t.
  let certain = !(expr.type === 'QualifiedExpr' && expr.schema && block.outer);
  for (let scope: SelectBlock | undefined = block; scope; scope = scope.outer) {
    const sources = scope.sources.filter(({ alias }) => qualifier === undefined || alias === qualifier);
    const named = sources.flatMap((source) => fieldNamed(source, name) ?? []);
    const rowid = named.length === 0 && isRowidName(name);
    const fields = rowid ? sources.flatMap((source) => fieldFor(source, source.shape?.id) ?? []) : named;
    const hasUnknownColumns = sources.some((source) => source.hasUnknownColumns);
    const output = qualifier === undefined && ready(scope) ? namedOutput(scope, name) : undefined;
    if (fields.length > 0 || hasUnknownColumns || output) correlate(block, scope);

    if (output && named.length === 0 && (scope !== block || hasUnknownColumns || rowid)) scope.aliasInDoubt = true;

    // A name of the rowid gives way to any column or outer query that could have it.
    if (hasUnknownColumns && fields.length === 0) certain = false;
    else if (rowid && fields.length > 0 && (hasUnknownColumns || sources.length > 1)) certain = false;
    else if (fields.length > 0) {
      const [field, rival] = fields.length > 1 ? fields.filter(({ hidden }) => !hidden) : fields;
      return certain && field && !rival ? { type: 'field', field } : undefined;
    } else if (output) return certain && scope === block ? { type: 'alias', output } : undefined;
  }
  return certain && expr.type === 'Id' && /^(true|false)$/i.test(name) ? { type: 'word' } : undefined;
}

export function fieldNamed(source: Source, name: string): Field | undefined {
  const folded = fold(name);
  return source.fields.find((field) => fold(field.name) === folded && !isHiddenId(field));
}

/** Marks the queries from `block` out to `scope`, which cannot run without a row of it. */
function correlate(block: SelectBlock, scope: SelectBlock): void {
  for (let inner: SelectBlock | undefined = block; inner && inner !== scope; inner = inner.query.parent) {
    inner.query.correlated = true;
  }
}
