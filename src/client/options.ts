import { SprintError } from '../runtime/sprint-error.js';

export const DEFAULT_TIMEOUT_MS = 30_000;
/** Node's timers reach a little further than this. */
const MAX_TIMEOUT_MS = 2_000_000_000;

export interface TimeoutOptions {
  /** The deadline, reruns and waiting included. */
  readonly timeoutMs?: number | undefined;
}

export function timeoutOf(options: TimeoutOptions | undefined, defaultMs: number): number {
  const timeoutMs = options?.timeoutMs ?? defaultMs;
  if (typeof timeoutMs === 'number' && timeoutMs > 0) return Math.min(timeoutMs, MAX_TIMEOUT_MS);
  throw new SprintError('MISUSE', `timeoutMs must be a number of milliseconds above 0, not ${String(timeoutMs)}.`);
}

/** A misspelt option would otherwise be ignored without a word. */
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
