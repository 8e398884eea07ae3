// Everything that the planner may do instead of leaving a statement to the reference executor. Tests switch these
// off, singly and together, and the answers must stay the same.

import { AsyncLocalStorage } from 'node:async_hooks';

export const OPTIMIZATIONS = [
  // These choose where the unchanged text runs.
  'route-by-key',
  'run-on-each-shard',
  'broadcast',
  'copy-replicated',
  'lend-matches',
  // These choose which rows travel to the client.
  'filter-rows',
  'first-rows',
  'semi-join',
  'dependent-rows',
  'trial-gather',
  // These rewrite the statement or its tables.
  'drop-columns',
  'push-down-rows',
  'partial-aggregates',
  'bind-subqueries',
  'look-up-key',
  'page-counts',
  'split-insert',
  'best-matches',
  'bind-matches',
] as const;

export type Optimization = (typeof OPTIMIZATIONS)[number];
export type Optimizations = ReadonlySet<Optimization>;

const ALL: Optimizations = new Set(OPTIMIZATIONS);
const chosen = new AsyncLocalStorage<Optimizations>();
let opening = 0;

/** The optimizations of a Database that is being made. */
export function currentOptimizations(): Optimizations {
  return chosen.getStore() ?? ALL;
}

/** For tests: the Database that `open` makes plans with only these. */
export async function withOptimizations<Opened>(
  enabled: readonly Optimization[],
  open: () => Promise<Opened>,
): Promise<Opened> {
  opening += 1;
  try {
    return await chosen.run(new Set(enabled), open);
  } finally {
    // An enabled store slows every promise of the process.
    if (--opening === 0) chosen.disable();
  }
}
