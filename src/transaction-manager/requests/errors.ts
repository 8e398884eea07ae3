// Builds the errors that the application sees when a shard reports a failure, or when a deadline passes.

import type { Failure } from '../../protocol/shard-messages.js';
import { decode } from '../../runtime/codec.js';
import { SprintError } from '../../runtime/sprint-error.js';

export function errorOf({ code, message, cause }: Failure): SprintError {
  if (cause === undefined) return new SprintError(code, message);
  return new SprintError(code, message, {
    cause: Object.fromEntries(cause.map(([key, value]) => [key, decode(value)])),
  });
}

export function timedOut(): SprintError {
  return new SprintError('TIMEOUT', 'The deadline passed, and the transaction was rolled back. Raise timeoutMs.');
}
