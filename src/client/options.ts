// Validates the options that the public methods share.

import { checkSignal } from '../runtime/abort.js';
import { SprintError } from '../runtime/sprint-error.js';

export const DEFAULT_TIMEOUT_MS = 30_000;
/** Slightly less than the longest delay that Node's timers support. */
const MAX_TIMEOUT_MS = 2_000_000_000;

export const CALL_OPTIONS = ['timeoutMs', 'signal'];

export interface TimeoutOptions {
  /** How long the call may take, including retries and time spent waiting. */
  readonly timeoutMs?: number | undefined;
  /** Cancels the call. It then fails with `CANCELLED`, unless it was too late to keep it from committing. */
  readonly signal?: AbortSignal | undefined;
}

/** Validates the signal, and throws if it has been aborted already. */
export function signalOf(options: TimeoutOptions | undefined): AbortSignal | undefined {
  const signal = options?.signal ?? undefined;
  if (signal === undefined) return undefined;
  if (typeof signal.aborted !== 'boolean' || typeof signal.addEventListener !== 'function') {
    throw new SprintError('MISUSE', 'signal must be an AbortSignal, such as the signal of an AbortController.');
  }
  checkSignal(signal);
  return signal;
}

export function timeoutOf(options: TimeoutOptions | undefined, defaultMs: number): number {
  const timeoutMs = options?.timeoutMs ?? defaultMs;
  if (typeof timeoutMs === 'number' && timeoutMs > 0) return Math.min(timeoutMs, MAX_TIMEOUT_MS);
  throw new SprintError('MISUSE', `timeoutMs must be a number of milliseconds above 0, not ${String(timeoutMs)}.`);
}

/** The options of the methods that accept unknown ones, because programs exist that pass them some. */
const LENIENT_METHODS = {
  'db.query': ['rowMode', ...CALL_OPTIONS],
  'db.iterate': ['rowMode', ...CALL_OPTIONS],
  'db.batch': ['rowMode', ...CALL_OPTIONS],
  'db.exec': CALL_OPTIONS,
  'db.call': CALL_OPTIONS,
  'db.begin': CALL_OPTIONS,
  'db.outcome': CALL_OPTIONS,
  'db.status': CALL_OPTIONS,
  'db.move': CALL_OPTIONS,
  'db.drain': CALL_OPTIONS,
  'db.undrain': CALL_OPTIONS,
  'tx.query': ['rowMode', 'commit', 'signal'],
  'tx.iterate': ['rowMode'],
};

const MAX_WARNINGS = 100;
const warnings = new Set<string>();

/** Emits a process warning for an unknown option, once for each method and name. */
export function warnOfUnknownOptions(options: unknown, of: keyof typeof LENIENT_METHODS): void {
  if (typeof options !== 'object' || options === null) return;
  const known = LENIENT_METHODS[of];
  for (const key of Object.keys(options)) {
    if (known.includes(key) || warnings.size >= MAX_WARNINGS) continue;
    const warning = `${of} has no option "${key}", and ignores it. It takes ${known.join(', ')}.`;
    if (!warnings.has(warning)) process.emitWarning(warning, 'SprintWarning');
    warnings.add(warning);
  }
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
