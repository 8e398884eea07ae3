// Runs a write that involves constraints that span shards. The shards try it first, and its obligations are met. If a
// row of another key turns out to matter, all that is undone, and the client runs the write over the rows concerned.

import type { Spanning } from '../../sql/analysis/spanning.js';
import type { Schema } from '../../sql/catalog/schema.js';
import type { Reference } from '../../sql/constraints/constraints.js';
import { Settlement } from '../executor/settlement.js';
import { explainVirtualChanges } from '../executor/virtual-changes.js';
import { stepsOf } from '../explain.js';
import { allShards, type Distributed, distributed, type Planned, type PlanStep, runRoute } from '../plan.js';
import { type ShardAccess, SpansShards, type StatementResult } from '../route.js';

/** Runs `steps` and meets their obligations. Returns undefined, having changed nothing, if the client must run them. */
export async function tryOnShards<Result>(
  access: ShardAccess,
  schema: Schema,
  steps: (settlement: Settlement) => Promise<Result>,
): Promise<Result | undefined> {
  try {
    return await access.atomically(async () => {
      const settlement = new Settlement(access);
      const result = await steps(settlement);
      if (await settlement.settle(schema)) return result;
      throw new SpansShards();
    });
  } catch (error) {
    if (error instanceof SpansShards) return undefined;
    throw error;
  }
}

export function spanningRoute(
  schema: Schema,
  spanning: Spanning,
  foreignKeys: boolean,
  onShards: Planned,
  inClient: (access: ShardAccess) => Promise<StatementResult>,
): Distributed {
  const route = distributed(
    true,
    () => [
      ...stepsOf(onShards),
      ...explainVirtualChanges(spanning.postponed),
      ...(spanning.hasConstraints(foreignKeys) ? stepsFor(schema, spanning, foreignKeys) : []),
    ],
    async (access) =>
      (await tryOnShards(access, schema, (settlement) => runRoute(settlement.access, onShards))) ?? inClient(access),
  );
  // Many such writes turn out to have no obligation: the parent has the same key, or the value stays as it was.
  if (onShards.type !== 'direct' || onShards.operation.type !== 'statement' || spanning.mustEnter) return route;
  if (spanning.postponed && onShards.shard !== 0) return route;
  return { ...route, fastPath: { ...onShards, operation: { ...onShards.operation, settles: true } } };
}

function stepsFor({ catalog }: Schema, { indexes, children, parents }: Spanning, foreignKeys: boolean): PlanStep[] {
  const all = allShards(catalog);
  const describe = ({ foreignKey: { child, columns } }: Reference): string =>
    `${child.name} (${columns.map((column) => column?.name).join(', ')})`;
  const steps = [...indexes].map(({ projection: { table, parts } }): PlanStep => {
    const columns = parts.map(({ sql, column }) => column?.name ?? sql).join(', ');
    return ['index', 'one', `for each changed value of ${table.name} (${columns}), its entry`];
  });
  for (const reference of foreignKeys ? children : []) {
    const { name, key } = reference.parentTable;
    const { projection, entries } = reference.sides?.parent ?? {};
    const shards = entries !== undefined || projection?.keyPosition !== -1 ? 'one' : all;
    steps.push([
      'check',
      key ? shards : [0],
      `that ${name} has the parent of ${describe(reference)}, unless it lies beside the row`,
    ]);
  }
  for (const reference of foreignKeys ? parents : [])
    steps.push([
      'check',
      reference.foreignKey.child.key ? all : [0],
      `that no row of ${describe(reference)} refers to a removed value`,
    ]);
  return [
    ...steps,
    ['or', undefined, 'if a row of another key is involved: gather the rows concerned, finish, and apply'],
  ];
}
