// Validates the options that the public methods share.

import { SprintError } from '../runtime/sprint-error.js';

export const DEFAULT_TIMEOUT_MS = 30_000;
/** Slightly less than the longest delay that Node's timers support. */
const MAX_TIMEOUT_MS = 2_000_000_000;

export interface TimeoutOptions {
  /** How long the call may take, including retries and time spent waiting. */
  readonly timeoutMs?: number | undefined;
}

export function timeoutOf(options: TimeoutOptions | undefined, defaultMs: number): number {
  const timeoutMs = options?.timeoutMs ?? defaultMs;
  if (typeof timeoutMs === 'number' && timeoutMs > 0) return Math.min(timeoutMs, MAX_TIMEOUT_MS);
  throw new SprintError('MISUSE', `timeoutMs must be a number of milliseconds above 0, not ${String(timeoutMs)}.`);
}

/** Refuses unknown options, because a misspelt one would otherwise be silently ignored. */
export function checkOptions(options: unknown, known: readonly string[], of: string): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null) {
    throw new SprintError('MISUSE', `The options of ${of} must be an object.`);
  }
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new SprintError('MISUSE', `${of} has no option "${unknown}". It takes ${known.join(', ')}.`);
  }
}
