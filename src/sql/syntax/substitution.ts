// Rewrites a statement for what its parameters alone cannot carry to the shards. Its columns keep their names.

import type { AstNode } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { aliasesKeepingNames } from './column-names.js';
import { applyEdits } from './edits.js';
import { argumentsOf, functionOf } from './functions.js';
import type { Replace } from './render.js';
import { SqlText } from './sql-text.js';
import type { Statement } from './statement.js';
import { contains } from './tree.js';

/** The functions, in the order of their parameters, which are numbered after the statement's own. */
const CONNECTION_FUNCTIONS = ['last_insert_rowid', 'changes', 'total_changes'];
/** Matches text that may hold one of those calls, or a parameter, which rendering renumbers. */
const EDITABLE = /last_insert_rowid|changes|[?:@$]/i;

/**
 * Replaces the calls of functions that report a connection's state by parameters, which the client binds. A shard serves
 * all its clients on one connection, so there the functions would report other clients' writes. Returns undefined if the
 * statement calls none of them.
 */
export function withConnectionState(statement: Statement): string | undefined {
  const { sql, node, parameters } = statement;
  const indexOf = (each: AstNode) =>
    argumentsOf(each).length > 0 ? -1 : CONNECTION_FUNCTIONS.indexOf(functionOf(each));
  if (!/last_insert_rowid|changes/i.test(sql) || !contains(node, (each) => indexOf(each) >= 0)) return undefined;
  const returned = (node.type === 'InsertStmt' && node.returning) || [];
  const afterARow = addsSeveralRows(statement) ? [node] : returned;
  if (afterARow.some((part) => contains(part, (each) => indexOf(each) === 0))) {
    throw new SprintError(
      'UNSUPPORTED',
      "last_insert_rowid() changes with each row that an INSERT adds. Bind lastInsertRowid as a parameter, or return the id's column.",
    );
  }
  return substitute(statement, (each) => {
    const index = indexOf(each);
    // The parentheses keep the value from being taken for the number of a result column.
    return index < 0 ? undefined : `(?${parameters.names.length + index + 1})`;
  });
}

/**
 * Makes the chosen parameters REAL, although a whole number binds as an INTEGER. A product, like a parameter, has no
 * affinity, whereas a CAST would change how the value compares.
 */
export function withRealParameters(statement: Statement, isReal: (index: number) => boolean): string {
  return substitute(statement, (node) => {
    const index = node.type === 'VariableExpr' ? statement.parameters.indexAt.get(node.span.offset) : undefined;
    return index !== undefined && isReal(index) ? `(?${index + 1} * 1.0)` : undefined;
  });
}

function substitute({ sql, node, renderer }: Statement, replace: Replace): string {
  const text = new SqlText(sql);
  const edits = renderer.edits(node, replace);
  for (const [last, alias] of aliasesKeepingNames(text, node, (name) => EDITABLE.test(name))) {
    const span = text.tokens[last]?.span;
    if (span) edits.push({ start: span.offset + span.length, end: span.offset + span.length, text: alias });
  }
  return applyEdits(sql, edits).trim();
}

function addsSeveralRows({ node }: Statement): boolean {
  if (node.type !== 'InsertStmt' || node.body.type !== 'SelectInsertBody') return false;
  const { select, compounds } = node.body.select;
  return (
    compounds !== undefined || (select.type === 'SelectValues' ? select.values.length > 1 : select.from !== undefined)
  );
}
