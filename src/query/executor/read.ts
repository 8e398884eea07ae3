// A way to answer a SELECT that needs more than one request.

import type { Value } from '../../sql/values.js';
import { type Distributed, distributed, NO_RESULT, type PlanStep } from '../plan.js';
import type { ShardAccess } from '../route.js';
import type { Cursor } from './cursor.js';
import { inMemory, type Sink } from './sink.js';

export interface Read {
  explain(params: readonly Value[]): PlanStep[];
  /** Throws `Declined` if it finds, from the data, that it does not apply. */
  run<Result>(access: ShardAccess, params: readonly Value[], sink: Sink<Result>): Promise<Result>;
}

export function routeOf(
  read: Read,
  columns: readonly string[],
  params: readonly Value[],
  cursor: Cursor | undefined,
): Distributed {
  const explain = (): PlanStep[] => read.explain(params);
  if (cursor)
    return cursor.route(explain, async (access) => ({ columns, finish: await read.run(access, params, cursor) }));
  return distributed(false, explain, async (access) => ({
    ...NO_RESULT,
    columns,
    rows: await read.run(access, params, inMemory(access.wantsExactResults ?? false)),
  }));
}
