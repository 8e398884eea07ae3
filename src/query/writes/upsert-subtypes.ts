// When a table has a trigger, SQLite passes the rows of an INSERT through a temporary table, which drops their JSON
// subtypes. A shard captures changes with triggers of its own. So an upsert that embeds such a value would quote it on
// a shard, and has to run in the client instead.

import type { AstNode } from 'sqlite3-parser';
import { lacksSubtype, resultLacksSubtypes } from '../../sql/binder/expression-type.js';
import type { Write } from '../../sql/binder/write.js';
import { fold } from '../../sql/names.js';
import { argumentsOf, functionOf, readsSubtypes } from '../../sql/syntax/functions.js';
import { childrenOf, contains } from '../../sql/syntax/tree.js';

export function embedsInsertedJson(write: Write): boolean {
  const { rows, table, upserts } = write;
  const [block, second] = rows?.blocks ?? [];
  const isOneRow = !second && block?.node?.type === 'SelectValues' && block.node.values.length === 1;
  if (!rows || isOneRow || upserts.length === 0 || resultLacksSubtypes(rows)) return false;
  const handsOnSubtype = (node: AstNode): boolean => {
    if (node.type === 'QualifiedExpr' && fold(node.table.text) === 'excluded') {
      const columnValues = write.insertedValuesOf(table?.column(node.column.text)) ?? [];
      return columnValues.some(({ block, expr }) => !expr || !lacksSubtype(block, expr));
    }
    const setsSubtype =
      functionOf(node).startsWith('json') || (node.type === 'BinaryExpr' && node.op.startsWith('Arrow'));
    return !setsSubtype && childrenOf(node).some(handsOnSubtype);
  };
  const embeds = (node: AstNode): boolean => {
    const name = functionOf(node);
    // The first argument of these is the document, which is parsed whatever its subtype.
    const first = /_(set|insert|replace)$/.test(name) ? 1 : 0;
    return readsSubtypes(name) && argumentsOf(node).slice(first).some(handsOnSubtype);
  };
  return upserts.some(({ doClause }) => contains(doClause, embeds));
}
