// Runs an INSERT into a virtual table whose rows come from other shards, as when a partitioned table is indexed for
// full-text search. The client reads the rows, and inserts them on shard 0.

import type { Analysis } from '../../sql/analysis/analysis.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import { inMemory } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { chunksOf, distributed, exactStatement, NO_RESULT, type Plan, placeholders } from '../plan.js';
import { ReadPlan } from '../planner/read-plan.js';

const BATCH_ROWS = 256;

/** Returns undefined for any other statement. */
export function virtualInsertion(
  { schema, change, statement: { sql, node, renderer } }: Analysis,
  enabled: Optimizations,
): Plan | undefined {
  if (node.type !== 'InsertStmt' || node.body.type !== 'SelectInsertBody') return undefined;
  const name = node.tblName.objName.text;
  if (!schema.isVirtual(name) || node.returning || node.orConflict === 'Fail') return undefined;
  // A command such as 'rebuild' needs the index's partitioned content.
  if (change?.effects.unconfined.size) return undefined;
  const select = renderer.within(sql, node.with ? [node.with] : [], renderer.text(sql, node.body.select));
  const source = ReadPlan.ofPart(schema, enabled, select);
  const list = node.columns ? `(${node.columns.map(({ text }) => quoteName(text))})` : '';
  const head = `INSERT OR ${node.orConflict ?? 'ABORT'} INTO ${quoteName(name)} ${list} VALUES`;
  return {
    route: (params) =>
      distributed(
        true,
        () => [...source.explain(params), ['insert', [0], `the rows of ${name}`]],
        async (access) => {
          const rows = await source.run(access, params, inMemory(true));
          const width = rows[0]?.length ?? 1;
          return access.atomically(async () => {
            let total = NO_RESULT;
            for (const batch of chunksOf(rows, Math.min(BATCH_ROWS, Math.floor(MAX_PARAMETERS / width)))) {
              const insert = exactStatement(`${head} ${batch.map(() => `(${placeholders(width)})`)}`, batch.flat());
              const [{ changes, lastInsertRowid } = NO_RESULT] = await access.send(0, [insert]);
              total = {
                ...total,
                changes: total.changes + changes,
                lastInsertRowid: lastInsertRowid || total.lastInsertRowid,
              };
            }
            return total;
          });
        },
      ),
  };
}
