// Finds what a write in a scratch database has done to virtual tables, as operations for shard 0. The write has either
// postponed its steps on them, or changed copies of them.

import type { Operation } from '../../protocol/operations.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { exactStatement, type PlanStep } from '../plan.js';
import type { Program } from './program.js';
import type { ReferenceRead } from './reference-read.js';
import type { ScratchDatabase } from './scratch.js';

/** `write` commits, and returns its error if it has failed. */
export function withVirtualChanges<Outcome>(
  scratch: ScratchDatabase,
  { program, virtualCopies }: ReferenceRead,
  write: () => Outcome,
): [Outcome, Operation[]] {
  const watched = virtualCopies
    .filter(({ name }) => program.virtualWrites.has(name))
    .map((copy) => copy.watch(scratch));
  const [outcome, postponed] = scratch.steps.during(program.postponed, write);
  const steps = outcome instanceof SprintError ? [] : postponed.map(([sql, params]) => exactStatement(sql, params));
  return [outcome, [...watched.flatMap((changes) => changes()), ...steps]];
}

export function explainVirtualChanges({ postponed }: Pick<Program, 'postponed'>): PlanStep[] {
  return [...new Set(postponed?.texts.values())].map((sql) => ['maintain', [0], sql]);
}
