// Plans the statements for which shard 0's sqlite_sequence, or its answer to a check, is not enough.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import {
  countedOnEveryShard,
  SEQUENCES,
  sharedReportIn,
  usesSharedSequences,
} from '../../sql/analysis/internal-tables.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { fold } from '../../sql/names.js';
import { fromExact } from '../../sql/values.js';
import { unsupported } from '../../sqlite/errors.js';
import { signatureOf } from '../executor/row-fetcher.js';
import { stepsOf } from '../explain.js';
import { allShards, distributed, NO_RESULT, type Plan, type Planned, runRoute } from '../plan.js';
import type { ShardAccess, StatementResult } from '../route.js';
import { InternalQuery } from './internal-query.js';
import { mergedSequences, type Sequence, sequencesOn, spreadSequences, storing } from './sequences.js';

/** Returns undefined for any other statement. `ordinary` plans the statement as if shard 0 had the whole answer. */
export function internalPlan(analysis: Analysis, ordinary: () => Plan): Plan | undefined {
  const { schema, statement, locality } = analysis;
  const { node, sql } = statement;
  const report = sharedReportIn(analysis);
  if (report === undefined && !usesSharedSequences(analysis)) return undefined;
  if (node.type === 'SelectStmt') return schema.catalog.shards > 1 || report ? readPlan(schema, sql) : undefined;
  if (report !== undefined) {
    throw unsupported(`A write cannot use ${report}, which needs every shard. SELECT its rows first.`);
  }
  const isTarget = fold(node.tblName.objName.text) === SEQUENCES;
  const write = isTarget && locality.partitioned.length > 0 ? writeInClient(analysis) : ordinary();
  return { route: (params, foreignKeys) => sharingSequences(schema, write.route(params, foreignKeys), isTarget) };
}

function readPlan(schema: Schema, sql: string): Plan {
  const query = new InternalQuery(schema, sql);
  return {
    route: (params) =>
      distributed(
        false,
        () => query.explain(),
        async (access) => ({ ...NO_RESULT, columns: query.columns, rows: (await query.run(access, params)).rows }),
      ),
  };
}

/** Writes shard 0's sqlite_sequence with values that come from partitioned tables. */
function writeInClient({ schema, statement: { sql, node } }: Analysis): Plan {
  const query = new InternalQuery(schema, sql);
  return {
    route: (params) =>
      distributed(
        true,
        () => query.explain(),
        async (access) => {
          const { rows, changes, lastRowid, sequences } = await query.run(access, params);
          await access.send(0, storing(sequences));
          const lastInsertRowid = node.type === 'InsertStmt' && changes > 0 ? fromExact(lastRowid) : 0;
          return { columns: query.columns, rows, changes, lastInsertRowid };
        },
      ),
  };
}

/** Collects the counts on shard 0, runs the write there, and hands the counts out again if it may have set them. */
function sharingSequences(schema: Schema, write: Planned, isTarget: boolean): Planned {
  const names: ReadonlySet<unknown> = new Set(countedOnEveryShard(schema).map(({ name }) => name));
  const placed = (sequences: Sequence[]): Sequence[] => sequences.filter(({ name }) => names.has(name));
  const signature = (sequences: Sequence[]): string => signatureOf(sequences.flatMap(({ name, seq }) => [name, seq]));
  const run = async (access: ShardAccess): Promise<StatementResult | SprintError> => {
    const before = await mergedSequences(access, schema);
    await access.send(0, storing(before));
    const outcome = await runRoute(access, write).catch(keepConstraintError);
    try {
      const after = placed(await sequencesOn(access, 0));
      if (isTarget || signature(after) !== signature(placed(before))) await spreadSequences(access, schema, after);
    } catch (error) {
      throw outcome instanceof SprintError ? outcome : error;
    }
    return outcome;
  };
  const shards = allShards(schema.catalog);
  return distributed(
    true,
    () => [['gather', shards, SEQUENCES], ...stepsOf(write), ['copy', shards, SEQUENCES]],
    async (access) => {
      const outcome = await access.atomically(() => run(access));
      if (outcome instanceof SprintError) throw outcome;
      return outcome;
    },
  );
}

/** OR FAIL keeps what came before such an error, so the error must not undo the statement. */
function keepConstraintError(error: unknown): SprintError {
  if (error instanceof SprintError && error.code.startsWith('SQLITE_CONSTRAINT')) return error;
  throw error;
}
