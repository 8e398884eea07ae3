// Whether the shards can each run a query on their own rows.
//
// They can if it has an anchor: a partitioned table with exactly one row behind each row of the FROM clause,
// and with every other partitioned table tied to its key. The rows of all shards are then the whole result.

import {
  type Core,
  coresUnder,
  type Field,
  fieldIn,
  groupingOf,
  isAggregated,
  isDistinct,
  keyField,
  originOf,
  outputField,
  type Source,
  tableOf,
} from '../binder/query.js';
import type { Term } from './constants.js';
import { constantsFrom, type Fact, factsOf, groupedFields, spread } from './predicates.js';

export interface Anchor {
  /** The keys of the rows that matter, where the conditions name them. */
  readonly keys: readonly Term[] | undefined;
  /** No group, window or DISTINCT row of the core spans keys. */
  readonly groupsByKey: boolean;
  /** Whether a field always has the anchor's key. */
  carries(field: Field | undefined): boolean;
}

/** Where the rows of some cores are. */
export interface Reach {
  /** It reads what only shard 0 holds. */
  readonly single: boolean;
  readonly partitioned: readonly Source[];
  /** The keys of all the partitioned rows that matter, where the conditions name them. */
  readonly keys: readonly Term[] | undefined;
}

export function reachOf(cores: readonly Core[], facts: readonly Fact[]): Reach {
  const sources = cores.flatMap((core) => core.sources);
  const constants = constantsFrom(facts);
  const partitioned = sources.filter((source) => tableOf(source)?.placement.type === 'partitioned');
  const lists = partitioned.map((source) => keysOf(source, constants));
  const keys = lists.includes(undefined) ? undefined : [...new Set(lists.flatMap((list) => list ?? []))];
  return { single: sources.some(isSingle), partitioned, keys };
}

export function keysOf<Label>(source: Source, labels: ReadonlyMap<Field, Label>): Label | undefined {
  const key = keyField(source);
  return key && labels.get(key);
}

/** `cores` are the core in question, and then those under it that must run beside it. */
export function anchorOf(cores: readonly Core[], required?: Source): Anchor | undefined {
  const [root, ...nested] = cores;
  if (root === undefined || nested.some(({ volatile }) => volatile)) return undefined;
  const facts = factsOf(cores);
  const { single, partitioned } = reachOf(cores, []);
  if (single) return undefined;
  const anchors = candidatesIn(root).flatMap((candidate): Anchor[] => {
    if (required !== undefined && candidate.source !== required) return [];
    const tied = spread(facts, [[candidate, true]]);
    if (!partitioned.every((source) => keysOf(source, tied))) return [];
    const carries = carrierOf(tied);
    for (let core = candidate.source.core; core !== root; core = core.query.parent ?? root) {
      // A condition further out holds for a group's one row, and not for each row that went into it.
      const within = carrierOf(spread(factsOf(coresUnder(core)), [[candidate, true]]));
      const distinctByKey = !isDistinct(core) || core.outputs.some((output) => within(outputField(core, output)));
      if (!distinctByKey || !groupsByKey(core, within)) return [];
    }
    return [{ keys: constantsFrom(facts).get(candidate), groupsByKey: groupsByKey(root, carries), carries }];
  });
  return anchors.find((anchor) => anchor.groupsByKey) ?? anchors[0];
}

/** Its value comes from a row, and is never a NULL that stands for the lack of one. */
export function isSolid(field: Field): boolean {
  if (field.source.nullable) return false;
  if (field.source.relation.type !== 'query') return true;
  const origin = originOf(field);
  const inner = origin && outputField(origin.core, origin.output);
  return origin !== undefined && inner !== undefined && !yieldsRowFromNone(origin.core) && isSolid(inner);
}

export function yieldsRowFromNone(core: Core): boolean {
  return isAggregated(core) && groupingOf(core).length === 0;
}

export function isSingle(source: Source): boolean {
  return source.relation.type === 'opaque' || tableOf(source)?.placement.type === 'single';
}

function carrierOf(tied: ReadonlyMap<Field, unknown>): Anchor['carries'] {
  return (field) => field !== undefined && tied.has(field) && isSolid(field);
}

function candidatesIn(core: Core): Field[] {
  return core.sources.flatMap((source) => {
    if (source.nullable) return [];
    if (source.relation.type !== 'query') return keyField(source) ?? [];
    const { cores, node } = source.relation.query;
    return cores.length === 1 && node?.limit === undefined ? cores.flatMap(candidatesIn) : [];
  });
}

function groupsByKey(core: Core, carries: (field: Field | undefined) => boolean): boolean {
  if (isAggregated(core) && !groupedFields(core).some(carries)) return false;
  return core.windows.every(({ filterOver }) => {
    const over = filterOver?.overClause;
    return over?.type === 'WindowOver' && over.window.partitionBy?.some((term) => carries(fieldIn(core, term)));
  });
}
