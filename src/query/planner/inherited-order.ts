// A block without ORDER BY whose only source is a sorted subquery or view gives its rows in that source's order, and
// applications rely on that. SQLite drops an inner order in every other case.

import {
  type Field,
  isAggregated,
  isDistinct,
  type Output,
  outputFor,
  type Query,
  type SelectBlock,
} from '../../sql/binder/query.js';
import { withoutParentheses } from '../../sql/syntax/tree.js';
import { direction } from './sql-pieces.js';

export interface SortedField {
  readonly field: Field;
  readonly direction: string;
}

/** The order in which a block meets its rows. It is empty if there is none, and undefined if no fields spell it out. */
export function inheritedOrder(block: SelectBlock): SortedField[] | undefined {
  const [source, second] = block.sources;
  if (source?.relation.type !== 'query' || second || ownOrder(block).length > 0) return [];
  const order = resultOrder(source.relation.query)?.map(({ position, direction }) => {
    const field = source.fields[position];
    return field && { field, direction };
  });
  return order?.every((term) => term !== undefined) ? order : undefined;
}

/** The ORDER BY of a compound is not that of its blocks. */
export function ownOrder({ query }: SelectBlock): NonNullable<NonNullable<Query['node']>['orderBy']> {
  return (query.blocks.length === 1 && query.node?.orderBy) || [];
}

/** The order of a query's result, by the positions of its columns. A position of -1 stands for any other term. */
function resultOrder({ blocks: [block, second] }: Query): { position: number; direction: string }[] | undefined {
  if (block === undefined || second) return undefined;
  const fieldOf = ({ expr, field }: Partial<Output>): Field | undefined => {
    const reference = expr && block.references.get(withoutParentheses(expr));
    return reference?.type === 'field' ? reference.field : field;
  };
  const positionOf = (field: Field | undefined): number =>
    field && !block.hasUnknownColumns ? block.outputs.findIndex((output) => fieldOf(output) === field) : -1;
  if (ownOrder(block).length === 0) {
    const inherited = inheritedOrder(block);
    if (inherited?.length && (isAggregated(block) || isDistinct(block) || block.windows.length > 0)) return undefined;
    return inherited?.map(({ field, direction }) => ({ position: positionOf(field), direction }));
  }
  return ownOrder(block).map((term) => {
    const output = outputFor(block, term.expr, 'order');
    const position = output && !block.hasUnknownColumns ? block.outputs.indexOf(output) : positionOf(fieldOf(term));
    return {
      position: withoutParentheses(term.expr).type === 'CollateExpr' ? -1 : position,
      direction: direction(term),
    };
  });
}
