// What imports and exports share: how they tell of their work, and how they say where it went wrong.

import { type ErrorCode, SprintError } from '../../runtime/sprint-error.js';

export interface Job {
  /** How long any one step may take. */
  readonly timeoutMs: number;
  /** A line that the next may replace. */
  progress(line: string): void;
  /** Something that was decided or left out, which the user should know. */
  note(line: string): void;
}

export interface Summary {
  readonly tables: number;
  readonly rows: number;
}

/** The same error, told of a place such as "Line 7". */
export function located(place: string, error: unknown): unknown {
  const { code, message } = error as { code?: unknown; message?: string };
  const isOurs = error instanceof SprintError || (typeof code === 'string' && code.startsWith('SQLITE_'));
  if (!isOurs || code === 'OUTCOME_UNKNOWN') return error;
  return new SprintError(code as ErrorCode, `${place}: ${message}`, { cause: error });
}

export function lineError(line: number, cause: string): SprintError {
  return new SprintError('MISUSE', `Line ${line}: ${cause}`);
}

/** A value for a message. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}…` : text);
}
