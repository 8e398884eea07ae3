// Some plans learn only from the data that they do not apply: a table is not small, or a value cannot travel. Such a
// plan declines before it has changed anything, and the next plan in line takes the statement.

import { SprintError } from '../runtime/sprint-error.js';
import { isSqliteError } from './plan.js';

/** Its `cause`, if any, is the error that made the plan decline. */
export class Declined extends SprintError {
  constructor(cause?: unknown) {
    super('LIMIT', 'No plan applies to this statement.', { cause });
  }
}

/** Runs the plans in order until one does not decline. */
export async function firstAccepted<Plan, Result>(
  plans: Iterable<Plan>,
  run: (plan: Plan) => Promise<Result>,
): Promise<Result> {
  let cause: unknown;
  for (const plan of plans) {
    try {
      return await run(plan);
    } catch (error) {
      // If the later plans need too many rows, the error of an earlier one says more.
      if (!(error instanceof Declined)) throw hasCode(error, 'LIMIT') ? (cause ?? error) : error;
      cause ??= error.cause;
    }
  }
  throw cause ?? new Declined();
}

/** Runs a step that a plan has added to the statement, and declines if a shard refuses it. */
export function unlessRefused<Result>(step: Promise<Result>): Promise<Result> {
  return decliningOn(step, (error) => hasCode(error, 'UNSUPPORTED'));
}

/** As `unlessRefused`, for a step that SQLite itself might never reach, so that its failure proves nothing. */
export function unlessFailed<Result>(step: Promise<Result>): Promise<Result> {
  return decliningOn(step, (error) => hasCode(error, 'UNSUPPORTED') || isSqliteError(error));
}

/** For a plan that may need more memory than those after it. */
export function unlessTooLarge<Result>(step: Promise<Result>): Promise<Result> {
  return decliningOn(step, (error) => hasCode(error, 'LIMIT') && !(error instanceof Declined));
}

function decliningOn<Result>(step: Promise<Result>, declines: (error: unknown) => boolean): Promise<Result> {
  return step.catch((error: unknown) => {
    throw declines(error) ? new Declined(error) : error;
  });
}

/** Makes a value when it is first needed. Most statements never need most of their plans. */
export function lazy<Made>(make: () => Made): () => Made {
  let made: { value: Made } | undefined;
  return () => {
    made ??= { value: make() };
    return made.value;
  };
}

function hasCode(error: unknown, code: string): boolean {
  return error instanceof SprintError && error.code === code;
}
