// Deferred foreign keys that a write in the client leaves violated. For one that spans shards, the transaction notes the
// tuples, and before it commits, looks for children that have such a tuple and no parent. Any other is left to the shards.

import type { Statement } from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import { Schema } from '../../sql/catalog/schema.js';
import { constraintsOf } from '../../sql/constraints/constraints.js';
import { checkFor, type ReferenceCheck } from '../../sql/constraints/obligations.js';
import type { Projection } from '../../sql/constraints/projection.js';
import { MAX_GATHERED_ROWS } from '../../sql/limits.js';
import { fold } from '../../sql/names.js';
import { allShards, scatter } from '../plan.js';
import type { DeferredCheck, ShardAccess } from '../route.js';
import type { RowChange } from './row-diff.js';
import { distinctTuples, RowFetcher } from './row-fetcher.js';
import { findRows } from './row-finder.js';
import type { ScratchDatabase } from './scratch.js';
import { checksByReference, withoutParent } from './settlement.js';

/** Finds the deferred foreign keys that the changed rows violate. The scratch database has their parents and children. */
export function violationsIn(
  { sqlite }: ScratchDatabase,
  schema: Schema,
  changes: readonly RowChange[],
  defersAll: boolean,
): DeferredCheck[] {
  const queries = new Map<Projection, Statement>();
  const exists = (projection: Projection, { tuple }: ReferenceCheck): boolean => {
    const query = queries.get(projection) ?? sqlite.prepare(projection.select([], 1));
    queries.set(projection, query);
    return query.get(...tuple) !== undefined;
  };
  const violations: DeferredCheck[] = [];
  for (const [table, before, after] of changes) {
    const { toParents, fromChildren } = constraintsOf(schema, table);
    for (const [changed, references] of [
      ['child', toParents],
      ['parent', fromChildren],
    ] as const) {
      for (const reference of references) {
        const { foreignKey, sides, spansShards } = reference;
        const check = (defersAll || foreignKey.deferred) && checkFor(reference, changed, before, after);
        if (!check || !sides || exists(sides.parent.projection, check) || !exists(sides.child, check)) continue;
        violations.push(spansShards ? check : { needs: 'recount' });
      }
    }
  }
  return violations;
}

export function defer({ deferredChecks }: ShardAccess, checks: readonly DeferredCheck[]): void {
  if (deferredChecks.length + checks.length > MAX_GATHERED_ROWS) {
    throw new SprintError(
      'LIMIT',
      `A transaction can defer ${MAX_GATHERED_ROWS} checks of foreign keys in writes that span shards. Write the parents first.`,
    );
  }
  for (const check of checks) deferredChecks.push(check);
}

/** Throws SQLite's error if a deferred foreign key is violated. */
export async function checkDeferred(access: ShardAccess): Promise<void> {
  if (needsRecount(access)) await scatter(access, allShards(access.catalog), () => ({ type: 'recount' }));
  if (await leaveOrphans(access, outstanding(access.deferredChecks)))
    throw new SprintError('SQLITE_CONSTRAINT_FOREIGNKEY', 'FOREIGN KEY constraint failed');
}

/**
 * Whether the shards' counts of deferred violations may be wrong. They are if a violated foreign key has ceased to span
 * shards: no shard has counted that violation, so mending it would cancel another.
 */
export function needsRecount({ deferredChecks, catalog }: ShardAccess): boolean {
  if (deferredChecks.length === 0) return false;
  if (deferredChecks.some(({ needs }) => needs === 'recount')) return true;
  const references = checksByReference(new Schema(catalog), outstanding(deferredChecks)).keys();
  return [...references].some((reference) => reference?.spansShards === false);
}

/** Call it before a table is altered or dropped, since a check names its child table and a position in that. */
export async function concludeDeferred(access: ShardAccess, table: string, isDropped: boolean): Promise<void> {
  const checks = outstanding(access.deferredChecks).filter(({ child }) => fold(child) === fold(table));
  const [first] = checks;
  if (first === undefined) return;
  if (!isDropped && (await leaveOrphans(access, checks))) {
    throw new SprintError(
      'UNSUPPORTED',
      `${table} cannot be altered while its rows violate a deferred FOREIGN KEY that spans shards. Write the parents first.`,
    );
  }
  if (needsRecount(access)) access.deferredChecks.push({ needs: 'recount' });
  access.deferredChecks.push({ child: first.child, needs: 'nothing' });
}

function outstanding(all: readonly DeferredCheck[]): ReferenceCheck[] {
  const concluded = new Set<string>();
  return all.toReversed().flatMap((check) => {
    if (check.needs === 'nothing') concluded.add(check.child);
    return 'tuple' in check && !concluded.has(check.child) ? check : [];
  });
}

async function leaveOrphans(access: ShardAccess, checks: readonly ReferenceCheck[]): Promise<boolean> {
  for (const [reference, own] of checksByReference(new Schema(access.catalog), checks)) {
    // The parent table or its unique key has been dropped since.
    if (reference?.sides === undefined) return true;
    const { child } = reference.sides;
    const tuples = distinctTuples(own.map(({ tuple }) => tuple));
    const columns = child.parts.flatMap(({ column }) => column ?? []);
    const unmet = await withoutParent(access, reference, tuples);
    const children = await findRows(new RowFetcher(access), { projection: child }, unmet, columns);
    if ((await withoutParent(access, reference, distinctTuples(children.map(({ row }) => row)))).length > 0)
      return true;
  }
  return false;
}
