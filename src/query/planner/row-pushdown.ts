// Pushes down a block in which no group or window spans shards. Each shard makes whole rows of the result, cut at the
// limit, and the merge only sorts them, cuts them and removes repeats.

import type { CoLocation } from '../../sql/analysis/co-location.js';
import { expressionType, fieldType, outputLacksSubtype, outputType } from '../../sql/binder/expression-type.js';
import { groupingOf, isAggregated, isDistinct, type Output, outputFor } from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import { isCall } from '../../sql/syntax/functions.js';
import { inheritedOrder } from './inherited-order.js';
import type { Pushdown, PushdownDraft } from './pushdown-draft.js';
import { clause, direction, fieldText, shardLimit } from './sql-pieces.js';

/** One term of the order, as the shards and as the merge write it. */
type SortTerm = readonly [onShard: string, inMerge: string];

export function pushDownRows(draft: PushdownDraft, coLocation: CoLocation): Pushdown | undefined {
  const { block, node, limit } = draft;
  const outputs = block.outputs.map((output) => shipOutput(draft, output));
  const order = shipOrder(draft);
  if (outputs.includes(undefined) || order === undefined) return undefined;

  const select = `SELECT ${isDistinct(block) ? 'DISTINCT ' : ''}`;
  const groupBy = groupingOf(block).map((term) => {
    const output = outputFor(block, term, 'group');
    return output ? draft.numbered(term, block.outputs.indexOf(output) + 1) : draft.valued(term);
  });
  const orderBy = (side: 0 | 1): string =>
    clause(
      'ORDER BY',
      order.map((term) => term[side]),
    );
  let shardSql = `${select}${draft.selected.join(', ')} ${draft.rows}${clause('GROUP BY', groupBy)}`;
  if (node.having) shardSql += ` HAVING ${draft.text(node.having)}`;
  if (limit) shardSql += `${orderBy(0)} LIMIT ${shardLimit(limit, (part) => draft.text(part))}`;
  const merge = `${select}${outputs.join(', ')} FROM main.${draft.name}${orderBy(1)}${draft.limitText}`;
  return draft.complete(
    coLocation,
    { shardSql: () => shardSql, sums: [], sumsReals: false, remaining: [] },
    () => merge,
  );
}

/** Gives the result column of the merge, unless the merge or an enclosing query needs a type that is not known. */
function shipOutput(draft: PushdownDraft, output: Output): string | undefined {
  const { block, nested } = draft;
  const { expr, field, name } = output;
  const type = outputType(block, output, nested);
  const sorted = draft.orderBy.some((term) => outputFor(block, term.expr, 'order') === output);
  if (type === undefined && (nested || isDistinct(block) || sorted)) return undefined;
  if (nested && draft.subtypesMatter && !outputLacksSubtype(block, output)) return undefined;
  // A compound has an affinity only if SQLite can tell the types of each block's values, and a column hides them.
  const isInNestedCompound = block.query.parent !== undefined && block.query.blocks.length > 1;
  if (isInNestedCompound && expr && !type?.affinity && !isCall(expr)) return undefined;
  const text = expr ? draft.text(expr) : field && fieldText(field);
  return text && `${draft.ship(text, type)} AS ${quoteName(name)}`;
}

function shipOrder(draft: PushdownDraft): SortTerm[] | undefined {
  const { block } = draft;
  const distinct = isDistinct(block);
  const inherited = isAggregated(block) && !distinct ? [] : inheritedOrder(block);
  if (inherited === undefined || (inherited.length > 0 && (distinct || block.windows.length > 0))) return undefined;
  // SQLite gives groups in order, and people rely on it.
  const groups = distinct || block.query.blocks.length > 1 ? [] : groupingOf(block);
  const isOwn = draft.orderBy.length > 0;
  const terms = isOwn ? draft.orderBy : groups.map((expr) => ({ expr, order: undefined, nulls: undefined }));

  const shipKey = (text: string, type: Parameters<typeof draft.ship>[1], suffix: string): SortTerm | undefined => {
    const merged = type && !distinct && draft.ship(text, type);
    return merged ? [draft.selected.length + suffix, merged + suffix] : undefined;
  };
  const order = [
    ...inherited.map((term) => shipKey(fieldText(term.field), fieldType(term.field, false), term.direction)),
    ...terms.map((term): SortTerm | undefined => {
      const output = outputFor(block, term.expr, isOwn ? 'order' : 'group');
      if (!output) return shipKey(draft.text(term.expr), expressionType(block, term.expr, false), direction(term));
      const numbered = draft.numbered(term.expr, block.outputs.indexOf(output) + 1) + direction(term);
      return [numbered, numbered];
    }),
  ];
  return order.every((term) => term !== undefined) ? order : undefined;
}
