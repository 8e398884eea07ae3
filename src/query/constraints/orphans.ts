// Finds the rows that violate a foreign key which spans shards. It reads the children a page at a time, and looks up
// their parents, so the tables may be of any size.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Reference } from '../../sql/constraints/constraints.js';
import { MAX_GATHERED_ROWS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import { pagesOf } from '../executor/pages.js';
import { distinctTuples, shardsHolding, signatureOf } from '../executor/row-fetcher.js';
import { withoutParent } from '../executor/settlement.js';
import type { ShardAccess } from '../route.js';

/** SQLite numbers a table's foreign keys from the last to the first. */
export function idOfForeignKey({ foreignKey }: Reference): number {
  return foreignKey.child.foreignKeys.toReversed().indexOf(foreignKey);
}

/** Returns a row of foreign_key_check for each orphan. */
export async function orphansOf(access: ShardAccess, references: readonly Reference[]): Promise<ExactValue[][]> {
  const orphans: ExactValue[][] = [];
  for (const reference of references) {
    const { child, parent } = reference.foreignKey;
    const id = BigInt(idOfForeignKey(reference));
    const columns = reference.sides?.child.parts.map(({ sql }) => sql) ?? [];
    const selected = [child.id ? quoteName(child.id.name) : 'NULL', ...columns];
    const where = columns.map((column) => `${column} IS NOT NULL`).join(' AND ');
    for (const shard of shardsHolding(child, access.catalog)) {
      for await (const page of pagesOf(access, shard, child, selected, where)) {
        const tuples = distinctTuples(page.map((row) => row.slice(1)));
        const unmet = new Set((await withoutParent(access, reference, tuples)).map(signatureOf));
        for (const [rowid = null, ...tuple] of unmet.size > 0 ? page : []) {
          if (unmet.has(signatureOf(tuple))) orphans.push([child.name, rowid, parent, id]);
        }
        if (orphans.length > MAX_GATHERED_ROWS) throw tooManyOrphans(child.name);
      }
    }
  }
  return orphans;
}

function tooManyOrphans(table: string): SprintError {
  return new SprintError(
    'LIMIT',
    `More than ${MAX_GATHERED_ROWS} rows lack their parents, some of them in ${table}. Find them with a query.`,
  );
}
