// SQLite names a result column that has no alias by the text of its expression. An edit to that text would rename
// the column, so whoever edits it adds the original name as an alias.

import type { Stmt } from 'sqlite3-parser';
import { quoteName } from '../names.js';
import type { SqlText } from './sql-text.js';
import { bare, nameIn, walk } from './tree.js';

/**
 * Returns an AS clause for each result column, at any depth, that is named by a text for which `mayBeEdited` holds.
 * The map's keys are the indexes of the tokens after which the clauses go.
 */
export function aliasesKeepingNames(
  text: SqlText,
  statement: Stmt,
  mayBeEdited: (name: string) => boolean,
): Map<number, string> {
  const tokenEndingAt = new Map(text.tokens.map(({ span }, index) => [span.offset + span.length, index]));
  const aliases = new Map<number, string>();
  walk(statement, (node) => {
    if (node.type !== 'ExprResultColumn' || node.alias || nameIn(bare(node.expr)) !== undefined) return true;
    const { offset, length } = node.expr.span;
    const last = tokenEndingAt.get(offset + length) ?? -1;
    // The name runs up to the next token, so it includes a comment after the expression.
    const name = text.sql.slice(offset, text.tokens[last + 1]?.span.offset).trimEnd();
    if (mayBeEdited(name)) aliases.set(last, ` AS ${quoteName(name)} `);
    return true;
  });
  return aliases;
}
