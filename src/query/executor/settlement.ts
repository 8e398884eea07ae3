// Meets the obligations that shards report for their writes: it changes the entries of global indexes, looks for
// parents and children, and writes virtual tables. All of that happens under the transaction's locks, before the
// statement returns.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import { invariant } from '../../runtime/invariant.js';
import { shardOf } from '../../sql/catalog/keys.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { type Reference, referenceFor } from '../../sql/constraints/constraints.js';
import type { EntryChange, Obligations, ReferenceCheck } from '../../sql/constraints/obligations.js';
import type { Tuple } from '../../sql/constraints/projection.js';
import { Declined } from '../alternatives.js';
import { chunksOf, exactStatement, groupBy, waitForAll } from '../plan.js';
import { type ShardAccess, withOverrides } from '../route.js';
import { budgetOf } from './intake.js';
import { distinctTuples, RowFetcher } from './row-fetcher.js';
import { findRows } from './row-finder.js';

const ENTRIES_PER_MESSAGE = 100_000;

export class Settlement {
  /** Every write that is sent through this reports its obligations to the settlement. */
  readonly access: ShardAccess;
  readonly #outer: ShardAccess;
  readonly #reported: Obligations[] = [];

  constructor(access: ShardAccess) {
    this.#outer = access;
    this.access = withOverrides(access, {
      send: async (shard, operations) => {
        const results = await access.send(shard, operations.map(settling));
        // An operation that already had the flag belongs to a settlement inside this one.
        for (const [at, operation] of operations.entries()) if (!('settles' in operation)) this.add(results[at]);
        return results;
      },
      atomically: (steps) => {
        const { length } = this.#reported;
        return access.atomically(steps).catch((error: unknown) => {
          this.#reported.length = length;
          throw error;
        });
      },
    });
  }

  add(result: Pick<OperationResult, 'obligations'> | undefined): void {
    if (result?.obligations) this.#reported.push(result.obligations);
  }

  /** Changes the entries, and returns the additions whose hash a row with another partition key has too. */
  async enter(): Promise<EntryChange[]> {
    const access = this.#outer;
    const changes = this.#reported.flatMap(({ entries }) => entries);
    const send = async ([shard, own]: [number, EntryChange[]]): Promise<EntryChange[]> => {
      const contested: EntryChange[] = [];
      const additionsFirst = own.sort((one, other) => Number(other[3]) - Number(one[3]));
      for (const part of chunksOf(additionsFirst, ENTRIES_PER_MESSAGE)) {
        const [result] = await access.send(shard, [{ type: 'enter', changes: part }]);
        for (const [position] of result?.rows ?? [])
          contested.push(...part.slice(Number(position), Number(position) + 1));
      }
      return contested;
    };
    return (await waitForAll([...groupBy(changes, ([, hash]) => shardOf(hash, access.catalog))].map(send))).flat();
  }

  /** Meets the obligations, and returns whether the writes can stand. If not, the caller must undo them. */
  async settle(schema: Schema): Promise<boolean> {
    if ((await this.enter()).length > 0) return false;
    const checks = this.#reported.flatMap(({ references }) => references);
    for (const [reference, own] of checksByReference(schema, checks)) {
      const tuples = (needs: ReferenceCheck['needs']) =>
        distinctTuples(own.flatMap((check) => (check.needs === needs ? [check.tuple] : [])));
      if ((await withoutParent(this.#outer, reference, tuples('parent'))).length > 0) return false;
      if (await hasChild(this.#outer, reference, tuples('no child'))) return false;
    }
    for (const { virtualWrites } of this.#reported) {
      const statements = virtualWrites.map(([sql, params]) => exactStatement(sql, params));
      if (statements.length > 0) await this.#outer.send(0, statements);
    }
    return true;
  }
}

export function checksByReference(
  schema: Schema,
  checks: readonly ReferenceCheck[],
): Map<Reference | undefined, ReferenceCheck[]> {
  return groupBy(checks, ({ child, position }) => {
    const foreignKey = schema.table(child)?.foreignKeys[position];
    return foreignKey && referenceFor(schema, foreignKey);
  });
}

/** Returns those of the children's tuples that no parent has. */
export async function withoutParent(
  access: ShardAccess,
  reference: Reference | undefined,
  tuples: readonly Tuple[],
): Promise<Tuple[]> {
  invariant(reference?.sides, 'a check is of a foreign key that has a parent key');
  const found = await findRows(new RowFetcher(access), reference.sides.parent, tuples, []);
  const positions = new Set(found.map(({ position }) => position));
  return tuples.filter((_, position) => !positions.has(position));
}

async function hasChild(
  access: ShardAccess,
  reference: Reference | undefined,
  tuples: readonly Tuple[],
): Promise<boolean> {
  invariant(reference?.sides, 'a check is of a foreign key that has a parent key');
  // With no room for a row, the first child ends the search, and none travels.
  const fetcher = new RowFetcher(access, { ...budgetOf(0), isStrict: true });
  return findRows(fetcher, { projection: reference.sides.child }, tuples, []).then(
    () => false,
    (error: unknown) => error instanceof Declined || Promise.reject(error),
  );
}

function settling(operation: Operation): Operation {
  return operation.type === 'statement' || operation.type === 'apply' ? { ...operation, settles: true } : operation;
}
