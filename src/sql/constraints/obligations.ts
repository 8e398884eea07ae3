// An obligation is what a write on one shard leaves to be done on others, for a constraint that spans shards: an entry
// of a global index to add or remove, or one side of a foreign key to check. A trigger's write to a virtual table is
// one too.

import { type ExactValue, identical } from '../values.js';
import type { Reference, UniqueKey } from './constraints.js';
import { entryHash } from './entry-hash.js';
import type { Tuple } from './projection.js';

/** Says that a row with this partition key has gained, or has lost, a tuple with this hash. */
export type EntryChange = [entries: string, hash: number, key: ExactValue, isAdded: boolean];

/**
 * For the foreign key at a position among the `child` table's, says that a parent row with the tuple must exist, or
 * that no child row may refer to it.
 */
export interface ReferenceCheck {
  readonly child: string;
  readonly position: number;
  readonly needs: 'parent' | 'no child';
  readonly tuple: Tuple;
}

/** A statement that shard 0 has yet to run, for the postponed steps of triggers. */
export type VirtualWrite = readonly [sql: string, params: ExactValue[]];

export interface Obligations {
  readonly entries: EntryChange[];
  readonly references: ReferenceCheck[];
  readonly virtualWrites: VirtualWrite[];
}

/** The tuple of a row in a global index, and then the row's partition key. */
export function entryOf({ projection }: UniqueKey, row: Tuple | undefined, isStored = true): Tuple | undefined {
  const { key, imageColumns } = projection.table;
  const tuple = isStored ? projection.of(row) : projection.ofUnstored(row);
  return tuple && key && [...tuple, row?.[imageColumns.indexOf(key)] ?? null];
}

/** The arguments are results of `entryOf`, for a row before and after a change. */
export function entryChanges(index: UniqueKey, before: Tuple | undefined, after: Tuple | undefined): EntryChange[] {
  if (sameTuple(before, after)) return [];
  const change = (entry: Tuple | undefined, isAdded: boolean): EntryChange[] =>
    entry ? [[index.entries ?? '', entryHash(index.projection, entry), entry.at(-1) ?? null, isAdded]] : [];
  return [...change(before, false), ...change(after, true)];
}

/** The check that the change of a child row, or of a parent row, makes necessary. */
export function checkFor(
  { foreignKey, sides }: Reference,
  changed: 'child' | 'parent',
  before: Tuple | undefined,
  after: Tuple | undefined,
): ReferenceCheck | undefined {
  const projection = changed === 'child' ? sides?.child : sides?.parent.projection;
  const [old, fresh] = [projection?.of(before), projection?.of(after)];
  const tuple = changed === 'child' ? fresh : old;
  if (tuple === undefined || sameTuple(old, fresh)) return undefined;
  const { child } = foreignKey;
  const needs = changed === 'child' ? 'parent' : 'no child';
  return { child: child.name, position: child.foreignKeys.indexOf(foreignKey), needs, tuple };
}

export function sameTuple(one: Tuple | undefined, other: Tuple | undefined): boolean {
  return one && other ? one.every((value, position) => identical(value, other[position])) : one === other;
}
