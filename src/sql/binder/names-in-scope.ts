// Resolves a column name by SQLite's rules. A name whose meaning is not certain is left unresolved.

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

/** Whether a block's result aliases are visible yet. They are not while its result columns are being resolved. */
export type Ready = (block: SelectBlock) => boolean;

export function resolveName(block: SelectBlock, expr: Expr, name: string, ready: Ready): Reference | undefined {
  const qualifier = expr.type === 'QualifiedExpr' ? fold(expr.table.text) : undefined;
  // "main.t.c" skips a subquery that is called t, so it may mean a table of an outer query.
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

    // A source's unknown columns may include this name, and a real column takes precedence over the rowid.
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

/** Marks the queries from `block` out to `scope` as correlated, since they cannot run without a row of `scope`. */
function correlate(block: SelectBlock, scope: SelectBlock): void {
  for (let inner: SelectBlock | undefined = block; inner && inner !== scope; inner = inner.query.parent) {
    inner.query.correlated = true;
  }
}
