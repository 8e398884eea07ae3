// A job is one import, export, backup or restore. This module holds how a job reports its progress and its errors.

import { cancelled } from '../runtime/abort.js';
import type { Clock } from '../runtime/runtime.js';
import { type ErrorCode, SprintError } from '../runtime/sprint-error.js';

export interface Job {
  /** How long any one step may take. */
  readonly timeoutMs: number;
  readonly signal?: AbortSignal | undefined;
  /** Shows a line of progress, which the next such line may replace. */
  progress(line: string): void;
  /** Tells the user of something that the job guessed, changed or left out. */
  note(line: string): void;
}

export interface Summary {
  readonly tables: number;
  readonly rows: number;
}

/** Puts a place such as "Line 7" before a database error's message. Other errors are returned unchanged. */
export function located(place: string, error: unknown): unknown {
  const { code, message } = error as { code?: unknown; message?: string };
  const isOurs = error instanceof SprintError || (typeof code === 'string' && code.startsWith('SQLITE_'));
  if (!isOurs || code === 'OUTCOME_UNKNOWN') return error;
  return new SprintError(code as ErrorCode, `${place}: ${message}`, { cause: error });
}

export function checkCancelled({ signal }: Job): void {
  if (signal?.aborted) throw cancelled(signal, 'has written no file');
}

export function checkLimits(job: Job, clock: Clock, deadlineMs: number): void {
  checkCancelled(job);
  if (clock.nowMs() < deadlineMs) return;
  throw new SprintError('TIMEOUT', 'The copy was not ready in time. Check "sprintdb status", or allow more time.');
}

export function lineError(line: number, cause: string): SprintError {
  return new SprintError('MISUSE', `Line ${line}: ${cause}`);
}

/** Quotes a value for a message, and shortens it if it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}…` : text);
}
