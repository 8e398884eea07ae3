// Turns calls whose value the client must supply into parameters, numbered after the statement's own.

import type { AstNode } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { quoteName } from '../names.js';
import { argumentsOf, functionOf } from './functions.js';
import { type Replace, rangeOf } from './render.js';
import type { Statement } from './statement.js';
import { contains, textOf } from './tree.js';

/** In the order of their parameters. */
const CONNECTION_FUNCTIONS = ['last_insert_rowid', 'changes', 'total_changes'];

/** A shard's connection serves all clients, so what these functions say there belongs to none. */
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
    // In parentheses, it is never read as the number of a column.
    return index < 0 ? undefined : `(?${parameters.names.length + index + 1})`;
  });
}

function substitute({ sql, node, renderer }: Statement, replace: Replace): string {
  // A result column is named by its text, which is about to change.
  const keepingNames: Replace = (each) => {
    if (each.type !== 'ExprResultColumn' || each.alias) return replace(each);
    const edits = renderer.edits(each.expr, keepingNames);
    const { end } = rangeOf(each.expr);
    return edits.length > 0 ? [...edits, { start: end, end, text: `AS ${quoteName(textOf(each.expr, sql))}` }] : [];
  };
  return renderer.whole(sql, node, keepingNames);
}

function addsSeveralRows({ node }: Statement): boolean {
  if (node.type !== 'InsertStmt' || node.body.type !== 'SelectInsertBody') return false;
  const { select, compounds } = node.body.select;
  return (
    compounds !== undefined || (select.type === 'SelectValues' ? select.values.length > 1 : select.from !== undefined)
  );
}
