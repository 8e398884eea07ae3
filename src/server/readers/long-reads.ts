// Tells which reads may take long, and so must keep off the server's main thread and, if they can, off the shards.

import { mayReadState } from '../../query/connection-state.js';
import { withExactResults } from '../../query/exact-results.js';
import { Program } from '../../query/executor/program.js';
import { referencePlan } from '../../query/executor/reference-plan.js';
import { onOneClock } from '../../query/one-clock.js';
import type { Value } from '../../sql/values.js';
import { routeOfTask, type StatementTask } from '../../transaction-manager/tasks.js';
import type { Bound } from '../statements/bound.js';

export class LongRead {}

/** Makes a SELECT throw `LongRead` instead of running. Only its route can tell, and that may change with the catalog. */
export function unlessLong({ prepared }: Bound, task: StatementTask): StatementTask {
  return {
    ...task,
    route: (router, state) => {
      const route = routeOfTask(task, router, state);
      // On the standbys, it would queue behind the long reads.
      if (route.type === 'distributed' && route.isPointRead) return { ...route, readsAllKeys: false };
      if (prepared.mayRecurse || router.readsWholeTable(route)) throw new LongRead();
      return route;
    },
  };
}

/** Makes a SELECT that needs no table run in this thread's scratch database. */
export function withoutShards(task: StatementTask): StatementTask {
  const { sql, params, cursor } = task;
  return {
    ...task,
    route: (router, state) => {
      const route = routeOfTask(task, router, state);
      const program = mayReadState(sql) ? undefined : Program.attempt(router.schema, sql);
      if (!program || program.refusal || program.tables.size + program.virtualReads.size > 0) return route;
      return withExactResults(
        onOneClock(referencePlan(router.schema, sql, false).route(params as Value[], true, cursor)),
      );
    },
  };
}
