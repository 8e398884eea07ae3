// Finds what a write in a scratch database has done to virtual tables, as operations for shard 0. The write has either
// postponed its steps on them, or changed copies of them.

import type { Operation } from '../../protocol/operations.js';
import type { PostponedSteps } from '../../sql/analysis/postponed-steps.js';
import { exactStatement, type PlanStep } from '../plan.js';
import type { ReferenceRead } from './reference-read.js';
import type { ScratchDatabase } from './scratch.js';

/** `write` ends its SQLite transaction, and runs its statements under the scratch database's `steps`. */
export function withVirtualChanges<Outcome>(
  scratch: ScratchDatabase,
  { program, virtualCopies }: ReferenceRead,
  write: () => Outcome,
): [Outcome, Operation[]] {
  const watched = virtualCopies
    .filter(({ name }) => program.virtualWrites.has(name))
    .map((copy) => copy.watch(scratch));
  const outcome = write();
  const steps = scratch.steps.take().map(([sql, params]) => exactStatement(sql, params));
  return [outcome, [...watched.flatMap((changes) => changes()), ...steps]];
}

export function explainVirtualChanges(postponed: PostponedSteps | undefined): PlanStep[] {
  return [...new Set(postponed?.texts.values())].map((sql) => ['maintain', [0], sql]);
}
