// Small pieces of SQL text that several plans write.

import type { AstNode, Limit, SortedColumn } from 'sqlite3-parser';
import type { Field } from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';

export function fieldText({ source, name }: Field): string {
  return source.alias === '' ? quoteName(name) : `${quoteName(source.alias)}.${quoteName(name)}`;
}

export function direction({ order, nulls }: Pick<SortedColumn, 'order' | 'nulls'>): string {
  return `${order === 'Desc' ? ' DESC' : ''}${nulls ? ` NULLS ${nulls.toUpperCase()}` : ''}`;
}

export function clause(keyword: string, terms: readonly string[]): string {
  return terms.length > 0 ? ` ${keyword} ${terms.join(', ')}` : '';
}

/** How many rows a shard must send for a LIMIT, with those that the OFFSET skips. The client reports a bad LIMIT. */
export function shardLimit({ expr, offset }: Limit, textOf: (node: AstNode) => string): string {
  const count = `(${textOf(expr)}) + 0`;
  const skipped = offset ? `max((${textOf(offset)}) + 0, 0)` : '0';
  return `CAST(iif(${count} < 0, -1, ${count} + ${skipped}) AS INTEGER)`;
}
