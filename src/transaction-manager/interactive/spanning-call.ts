// Calls a procedure whose statements involve constraints that span shards. Its shard tries it first, and the client
// meets the obligations. If a row of another key turns out to matter, the client runs the procedure itself.

import { ProcedureError } from '../../procedures/procedure-call.js';
import type { OperationResult } from '../../protocol/operations.js';
import { tryOnShards } from '../../query/constraints/spanning-write.js';
import { SpansShards } from '../../query/route.js';
import { ScratchProcedure } from '../../query/writes/scratch-procedure.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { errorOf } from '../requests/errors.js';
import type { RoutingCache } from '../routing-cache.js';
import type { ProcedureTask } from '../tasks.js';
import { StaleCatalog, type TransactionShardAccess } from './shard-access.js';

/** Returns the procedure's value, encoded. */
export async function callSpanning(
  access: TransactionShardAccess,
  routing: RoutingCache,
  task: ProcedureTask,
  foreignKeys: boolean,
): Promise<Uint8Array> {
  const { name, step } = task;
  const value = await tryOnShards(access, access.router.schema, async (settlement) => {
    for (;;) {
      const [output] = await access.roundTrip(task.shard, [[{ ...step, settles: true }]], true);
      if (output?.type === 'failed') throw errorOf(output);
      if (output?.type === 'spans') throw new SpansShards();
      if (output?.type === 'elsewhere') routing.redirect(task, output);
      else if (output?.type !== 'results') throw new StaleCatalog();
      else {
        const result = output.results[0] as OperationResult;
        settlement.add(result);
        return result.rows[0]?.[0] as Uint8Array;
      }
    }
  });
  if (value !== undefined) return value;
  const procedures = routing.proceduresOf(access.catalog);
  const procedure = procedures.get(name);
  if (procedure === undefined) {
    const reason = procedures.functions?.loadFailure ?? '';
    throw new SprintError(
      'UNSUPPORTED',
      `Procedure "${name}" has met a row of another key through a constraint, so it must run in the client, which ` +
        `could not load it. Make the "procedures" module of the configuration available to this program. ${reason}`.trimEnd(),
    );
  }
  return new ScratchProcedure(access, access.router.schema, foreignKeys)
    .run(name, procedure, step.args)
    .catch((error: unknown) => {
      // The caller gets the same cause as from a shard.
      throw error instanceof ProcedureError ? errorOf(error.failure) : error;
    });
}
