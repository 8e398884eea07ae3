// What SQL leaves open, two plans may settle differently. These functions tell which parts of a query depend on the
// order in which it meets its rows.

import type { Expr } from 'sqlite3-parser';
import { groupedFields } from '../../sql/analysis/predicates.js';
import { blocksOf, groupingOf, isAggregated, outputFor, type Query, type SelectBlock } from '../../sql/binder/query.js';
import { functionOf, isAggregate } from '../../sql/syntax/functions.js';
import { childrenOf, textOf } from '../../sql/syntax/tree.js';

/** Whether a query gives the same rows under any plan. */
export function isRepeatable(query: Query): boolean {
  return blocksOf(query).every(
    (block) =>
      !block.volatile &&
      !block.query.node?.limit &&
      block.windows.length === 0 &&
      block.aggregates.every((call) => /^(count|sum|total|avg|min|max)$/.test(functionOf(call))) &&
      !(isAggregated(block) && hasBareColumn(block)),
  );
}

/** Whether a result column of an aggregated block takes its value from just any row of its group. */
export function hasBareColumn(block: SelectBlock): boolean {
  const { sql } = block.query;
  const terms = groupingOf(block).map((term) => outputFor(block, term, 'group')?.expr ?? term);
  const texts = new Set(terms.map((term) => textOf(term, sql)));
  const fields = groupedFields(block);
  const isBare = (expr: Expr): boolean => {
    if (isAggregate(expr, block.functions) || texts.has(textOf(expr, sql))) return false;
    const reference = block.references.get(expr);
    return reference?.type === 'field'
      ? !fields.includes(reference.field)
      : childrenOf(expr).some((child) => isBare(child as Expr));
  };
  return block.outputs.some(({ expr, field }) => (expr ? isBare(expr) : !fields.includes(field)));
}
