// An error in a transaction is made while a shard's answer is handled, so its stack names none of the application's
// code. Recording the stack of each call would slow down every statement. Instead, the public method that catches the
// error asks V8 for the chain of functions that are awaiting it at that moment.

import { SprintError } from '../runtime/sprint-error.js';

/** Many calls can fail with one error, such as that of a lost connection. Its stack stops growing at this size. */
const MAX_STACK_LINES = 60;

/** Appends the awaiting callers to the stack of one of our errors, and returns the error. */
export function withCallerStack(error: unknown): unknown {
  if (!(error instanceof SprintError) || typeof error.stack !== 'string') return error;
  const lines = error.stack.split('\n');
  if (lines.length - error.message.split('\n').length >= MAX_STACK_LINES) return error;
  const here: { stack?: unknown } = {};
  Error.captureStackTrace(here, withCallerStack);
  const frames = typeof here.stack === 'string' ? here.stack.split('\n').slice(1) : [];
  const added = frames.filter((frame) => frame.includes(' async ') && !lines.includes(frame));
  // The application may have frozen an error that it throws, and an assignment would then throw another.
  Reflect.set(error, 'stack', [...lines, ...added].join('\n'));
  return error;
}
