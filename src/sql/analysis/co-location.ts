// Whether the shards can each run a query on their own rows.
//
// They can if it has an anchor: a partitioned table with exactly one row behind each row of the FROM clause,
// and with every other partitioned table tied to its key. The rows of all shards are then the whole result.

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
  /** The keys of the rows that matter, where the conditions name them. */
  readonly keys: readonly Term[] | undefined;
  /** No group, window or DISTINCT row of the block spans keys. */
  readonly groupsByKey: boolean;
  /** Whether a field always has the anchor's key. */
  holdsKey(field: Field | undefined): boolean;
}

/** Where the rows of some blocks are. */
export interface Locality {
  /** It reads what only shard 0 holds. */
  readonly needsShardZero: boolean;
  readonly partitioned: readonly Source[];
  /** The keys of all the partitioned rows that matter, where the conditions name them. */
  readonly keys: readonly Term[] | undefined;
}

export function localityOf(blocks: readonly SelectBlock[], predicates: readonly Predicate[]): Locality {
  const sources = blocks.flatMap((block) => block.sources);
  const constants = constantsFrom(predicates);
  const partitioned = sources.filter((source) => tableOf(source)?.placement.type === 'partitioned');
  const lists = partitioned.map((source) => keysOf(source, constants));
  const keys = lists.includes(undefined) ? undefined : [...new Set(lists.flatMap((list) => list ?? []))];
  return { needsShardZero: sources.some(isSingle), partitioned, keys };
}

export function keysOf<Label>(source: Source, labels: ReadonlyMap<Field, Label>): Label | undefined {
  const key = keyField(source);
  return key && labels.get(key);
}

/** `blocks` are the block in question, and then those under it that must run beside it. */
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
      // A condition further out holds for a group's one row, and not for each row that went into it.
      const within = keyTestOf(propagate(predicatesOf(blocksUnder(block)), [[candidate, true]]));
      const distinctByKey = !isDistinct(block) || block.outputs.some((output) => within(outputField(block, output)));
      if (!distinctByKey || !groupsByKey(block, within)) return [];
    }
    return [{ keys: constantsFrom(predicates).get(candidate), groupsByKey: groupsByKey(root, holdsKey), holdsKey }];
  });
  return coLocations.find((coLocation) => coLocation.groupsByKey) ?? coLocations[0];
}

/** Its value comes from a row, and is never a NULL that stands for the lack of one. */
export function isNeverPadded(field: Field): boolean {
  if (field.source.nullable) return false;
  if (field.source.relation.type !== 'query') return true;
  const origin = originOf(field);
  const inner = origin && outputField(origin.block, origin.output);
  return origin !== undefined && inner !== undefined && !yieldsRowFromNone(origin.block) && isNeverPadded(inner);
}

export function yieldsRowFromNone(block: SelectBlock): boolean {
  return isAggregated(block) && groupingOf(block).length === 0;
}

export function isSingle(source: Source): boolean {
  return source.relation.type === 'opaque' || tableOf(source)?.placement.type === 'single';
}

function keyTestOf(equated: ReadonlyMap<Field, unknown>): CoLocation['holdsKey'] {
  return (field) => field !== undefined && equated.has(field) && isNeverPadded(field);
}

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
