// Turns what better-sqlite3 throws into the errors that a client is given.

import { isThrownBySqlite } from '../runtime/realm.js';
import { type ErrorCode, SprintError } from '../runtime/sprint-error.js';

/** SQLite's errors keep their code and message. Anything else, such as a bug in SprintDB, is returned unchanged. */
export function toSprintError(error: unknown): unknown {
  if (!isThrownBySqlite(error)) return error;
  return new SprintError(error.code.startsWith('SQLITE_') ? (error.code as ErrorCode) : 'SQLITE_ERROR', error.message);
}

export function unsupported(message: string): SprintError {
  return new SprintError('UNSUPPORTED', message);
}

export function noTemporarySchema(): SprintError {
  return unsupported('Only tables, indexes, views and triggers can be temporary. Use a permanent object, and drop it.');
}

/** A new placement can change which foreign keys span shards, and so who has to check them at commit. */
export function placedWhileViolated(): SprintError {
  return unsupported('A table cannot be placed while a deferred FOREIGN KEY may be violated. Place it first.');
}
