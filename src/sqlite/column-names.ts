// SQLite names a result column that has no alias by the text of its expression. An edit to that text would rename
// the column, so whoever edits it adds the original name as an alias.

import type { Stmt } from 'sqlite3-parser';
import { bare, nameIn, walk } from '../sql/syntax/tree.js';
import type { SqlText } from './sql-text.js';

/** The result columns, at any depth, that are named by their text. Maps the index of each one's last token to its name. */
export function columnsNamedByText(text: SqlText, statement: Stmt): Map<number, string> {
  const tokenEndingAt = new Map(text.tokens.map(({ span }, index) => [span.offset + span.length, index]));
  const names = new Map<number, string>();
  walk(statement, (node) => {
    if (node.type !== 'ExprResultColumn' || node.alias || nameIn(bare(node.expr)) !== undefined) return true;
    const { offset, length } = node.expr.span;
    const last = tokenEndingAt.get(offset + length) ?? -1;
    names.set(last, text.sql.slice(offset, text.tokens[last + 1]?.span.offset).trimEnd());
    return true;
  });
  return names;
}
