// Decides whether each shard can run a query on its own rows.
//
// The shards can do so if the query's tables are co-located. That takes a driving table: a partitioned table that
// contributes exactly one row to each row of the FROM clause, and to whose key the conditions equate the key of every
// other partitioned table. Rows that join then lie on one shard, and the shards' results together are the whole result.

import {
  blocksUnder,
  type Field,
  fieldIn,
  groupingOf,
  isAggregated,
  isDistinct,
  keyField,
  originOf,
  outputField,
  type SelectBlock,
  type Source,
  tableOf,
} from '../binder/query.js';
import type { Term } from './constants.js';
import { constantsFrom, groupedFields, type Predicate, predicatesOf, propagate } from './predicates.js';

export interface CoLocation {
  /** The keys of the driving table's rows that can affect the result, if the conditions name them. */
  readonly keys: readonly Term[] | undefined;
  /** No group or window partition of the block has rows of more than one key. */
  readonly groupsByKey: boolean;
  /** Whether a field always holds the driving table's key. */
  holdsKey(field: Field | undefined): boolean;
}

/** Says which shards hold the rows that some select blocks read. */
export interface Locality {
  /** The blocks read something that only shard 0 holds. */
  readonly needsShardZero: boolean;
  readonly partitioned: readonly Source[];
  /** The keys of all the partitioned rows that can affect the result, if the conditions name them. */
  readonly keys: readonly Term[] | undefined;
}

export function localityOf(blocks: readonly SelectBlock[], predicates: readonly Predicate[]): Locality {
  const sources = blocks.flatMap((block) => block.sources);
  const constants = constantsFrom(predicates);
  const partitioned = sources.filter(readsPartitioned);
  const lists = partitioned.map((source) => keysOf(source, constants));
  const keys = lists.includes(undefined) ? undefined : [...new Set(lists.flatMap((list) => list ?? []))];
  return { needsShardZero: sources.some(isSingle), partitioned, keys };
}

export function keysOf<Label>(source: Source, labels: ReadonlyMap<Field, Label>): Label | undefined {
  const key = keyField(source);
  return key && labels.get(key);
}

/**
 * `blocks` are the block in question, and then the nested blocks that must run on the same shard. If `required` is
 * given, it must be the driving table.
 */
export function coLocationOf(blocks: readonly SelectBlock[], required?: Source): CoLocation | undefined {
  const [root, ...nested] = blocks;
  if (root === undefined || nested.some(({ volatile }) => volatile)) return undefined;
  const predicates = predicatesOf(blocks);
  const { needsShardZero, partitioned } = localityOf(blocks, []);
  if (needsShardZero) return undefined;
  const coLocations = candidatesIn(root).flatMap((candidate): CoLocation[] => {
    if (required !== undefined && candidate.source !== required) return [];
    const equated = propagate(predicates, [[candidate, true]]);
    if (!partitioned.every((source) => keysOf(source, equated))) return [];
    const holdsKey = keyTestOf(equated);
    for (let block = candidate.source.block; block !== root; block = block.query.parent ?? root) {
      // An outer block's condition holds for a group's result row, and not for each row that went into the group.
      const within = keyTestOf(propagate(predicatesOf(blocksUnder(block)), [[candidate, true]]));
      const distinctByKey = !isDistinct(block) || block.outputs.some((output) => within(outputField(block, output)));
      if (!distinctByKey || !groupsByKey(block, within)) return [];
    }
    return [{ keys: constantsFrom(predicates).get(candidate), groupsByKey: groupsByKey(root, holdsKey), holdsKey }];
  });
  return coLocations.find((coLocation) => coLocation.groupsByKey) ?? coLocations[0];
}

/**
 * Whether the field's value always comes from a row, and is never the NULL that an outer join or an aggregate of no
 * rows puts in its place.
 */
export function isNeverPadded(field: Field): boolean {
  if (field.source.nullable) return false;
  if (field.source.relation.type !== 'query') return true;
  const origin = originOf(field);
  const inner = origin && outputField(origin.block, origin.output);
  return origin !== undefined && inner !== undefined && !yieldsRowFromNone(origin.block) && isNeverPadded(inner);
}

/** An aggregate query without GROUP BY returns one row even if it reads none. */
export function yieldsRowFromNone(block: SelectBlock): boolean {
  return isAggregated(block) && groupingOf(block).length === 0;
}

export function isSingle(source: Source): boolean {
  return source.relation.type === 'opaque' || tableOf(source)?.placement.type === 'single';
}

function readsPartitioned(source: Source): boolean {
  const { relation } = source;
  return relation.type === 'opaque' ? relation.isSpread : tableOf(source)?.placement.type === 'partitioned';
}

function keyTestOf(equated: ReadonlyMap<Field, unknown>): CoLocation['holdsKey'] {
  return (field) => field !== undefined && equated.has(field) && isNeverPadded(field);
}

/** Returns the key fields of the tables that could be the block's driving table. */
function candidatesIn(block: SelectBlock): Field[] {
  return block.sources.flatMap((source) => {
    if (source.nullable) return [];
    if (source.relation.type !== 'query') return keyField(source) ?? [];
    const { blocks, node } = source.relation.query;
    return blocks.length === 1 && node?.limit === undefined ? blocks.flatMap(candidatesIn) : [];
  });
}

function groupsByKey(block: SelectBlock, holdsKey: (field: Field | undefined) => boolean): boolean {
  if (isAggregated(block) && !groupedFields(block).some(holdsKey)) return false;
  return block.windows.every(({ filterOver }) => {
    const over = filterOver?.overClause;
    return over?.type === 'WindowOver' && over.window.partitionBy?.some((term) => holdsKey(fieldIn(block, term)));
  });
}
