// Splits a SELECT in two: a query that each shard runs on its rows, and one that merges their answers.
// What the second reads is a table of partial results, whose columns keep affinities and collations.

import type { Expr } from 'sqlite3-parser';
import { type CoLocation, coLocationOf } from '../../sql/analysis/co-location.js';
import { collatesWithin, expressionType, outputType } from '../../sql/binder/expression-type.js';
import {
  blocksUnder,
  groupingOf,
  isAggregated,
  isDistinct,
  outputFor,
  type Query,
  type SelectBlock,
} from '../../sql/binder/query.js';
import { quoteName } from '../../sql/names.js';
import { isCall, isVolatile, readsClock } from '../../sql/syntax/functions.js';
import { makesJson } from '../../sql/syntax/json.js';
import type { Renderer } from '../../sql/syntax/render.js';
import { contains, isSubquery, nameIn } from '../../sql/syntax/tree.js';
import { AggregateSplit } from './partial-aggregates.js';
import { clause, direction, fieldText, type Pushdown, PushdownDraft } from './pushdown-draft.js';

/** Undefined unless the split is sure to give the same answer. */
export function split(block: SelectBlock, name: string, renderer: Renderer): Pushdown | undefined {
  const { node, query } = block;
  if (node?.type !== 'SelectFrom' || query.correlated || query.recursive || block.open || node.windowClause)
    return undefined;
  const draft = new PushdownDraft(block, node, name, renderer);
  if (!isSelfContained(block) || !keepsCompoundOrder(query) || draft.isMisread) return undefined;
  if (draft.limit && contains(draft.limit, isVolatile)) return undefined;
  // A view's text does not have its clock fixed.
  if (query.parent && contains(node, (each) => isVolatile(each) || readsClock(each))) return undefined;
  if (block.sources.length > 1 && block.outputs.some(({ field }) => field?.source.alias === '')) return undefined;

  const coLocation = coLocationOf(blocksUnder(block));
  if (coLocation?.groupsByKey) return splitRows(draft, coLocation);
  return isAggregated(block) ? new AggregateSplit(draft).split() : undefined;
}

/** Whether a shard would send fewer rows for it than its tables hold. */
export function reduces(block: SelectBlock): boolean {
  return isAggregated(block) || isDistinct(block) || (block.query.blocks.length === 1 && !!block.query.node?.limit);
}

/** Each shard makes whole rows of the result, and the merge only sorts, cuts and removes repeats. */
function splitRows(draft: PushdownDraft, coLocation: CoLocation): Pushdown | undefined {
  const { block, node, limit, nested } = draft;
  const distinct = isDistinct(block) ? 'DISTINCT ' : '';
  const isInNestedCompound = block.query.parent !== undefined && block.query.blocks.length > 1;
  const outputs: string[] = [];
  for (const [index, output] of block.outputs.entries()) {
    const type = outputType(block, output, nested);
    const sorted = draft.orderBy.some(({ expr }) => outputFor(block, expr, 'order') === output);
    if (type === undefined && (nested || distinct || sorted)) return undefined;
    // A stored value forgets that it was JSON, and an enclosing JSON function would quote it.
    if (nested && output.expr && contains(output.expr, makesJson)) return undefined;
    // A compound has an affinity only if SQLite can tell each SELECT's types, and a stored value hides them.
    if (isInNestedCompound && output.expr && !type?.affinity && !isCall(output.expr)) return undefined;
    const text = output.expr ? draft.text(output.expr) : output.field && fieldText(output.field);
    outputs[index] = `${draft.ship(text ?? 'NULL', type)} AS ${quoteName(output.name)}`;
  }

  const shardOrder: string[] = [];
  const mergeOrder: string[] = [];
  // SQLite gives groups in order, and people rely on it.
  const alone = block.query.blocks.length === 1;
  const groups =
    distinct || !alone ? [] : groupingOf(block).map((expr) => ({ expr, order: undefined, nulls: undefined }));
  for (const term of draft.orderBy.length > 0 ? draft.orderBy : groups) {
    const output = outputFor(block, term.expr, draft.orderBy.length > 0 ? 'order' : 'group');
    const type = output ? undefined : expressionType(block, term.expr, false);
    if (!output && (distinct || type === undefined)) return undefined;
    const merged = output
      ? draft.numbered(term.expr, block.outputs.indexOf(output) + 1)
      : draft.ship(draft.text(term.expr), type);
    mergeOrder.push(merged + direction(term));
    shardOrder.push((output ? merged : `${draft.selected.length}`) + direction(term));
  }

  const groupBy = groupingOf(block).map((term) => {
    const output = outputFor(block, term, 'group');
    return output ? draft.numbered(term, block.outputs.indexOf(output) + 1) : draft.valued(term);
  });
  let shardSql = `SELECT ${distinct}${draft.selected.join(', ')} ${draft.rows}${clause('GROUP BY', groupBy)}`;
  if (node.having) shardSql += ` HAVING ${draft.text(node.having)}`;
  if (limit) {
    const count = `(${draft.text(limit.expr)}) + 0`;
    const skipped = limit.offset ? `max((${draft.text(limit.offset)}) + 0, 0)` : '0';
    shardSql += `${clause('ORDER BY', shardOrder)} LIMIT CAST(iif(${count} < 0, -1, ${count} + ${skipped}) AS INTEGER)`;
  }
  const merge = `SELECT ${distinct}${outputs.join(', ')} FROM main.${draft.name}${clause('ORDER BY', mergeOrder)}${draft.limitText}`;
  return draft.complete(coLocation, { shardSql, finish: undefined, remaining: [] }, () => merge);
}

/**
 * No name in it can mean one of its aliases without that being known, and no alias hides a subquery. None hides a
 * constant with a collation either, which would take effect once written out in `x IN (alias)`.
 */
function isSelfContained(block: SelectBlock): boolean {
  const aliases = [...block.references.values()].flatMap(
    (reference) => (reference.type === 'alias' && reference.output.expr) || [],
  );
  const collatesConstant = (expr: Expr): boolean =>
    collatesWithin(block, expr) && !contains(expr, (node) => block.references.get(node)?.type === 'field');
  return !block.aliasInDoubt && !aliases.some((expr) => contains(expr, isSubquery) || collatesConstant(expr));
}

/** The ORDER BY of a compound must still find its columns when a SELECT has been rewritten. */
function keepsCompoundOrder({ blocks, node }: Query): boolean {
  const [first] = blocks;
  if (first === undefined || blocks.length === 1) return true;
  return (node?.orderBy ?? []).every(({ expr }) => {
    const name = expr.type === 'Id' ? nameIn(expr) : undefined;
    const matches = first.outputs.filter((output) => output.name === name);
    const unique =
      matches.length === 1 &&
      first.outputs.filter((output) => output.name.toLowerCase() === name?.toLowerCase()).length === 1;
    return (
      expr.type === 'NumericLiteral' || (unique && matches.every(({ named, expr }) => named || expr?.type === 'Id'))
    );
  });
}
