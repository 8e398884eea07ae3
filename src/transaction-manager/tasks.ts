// A task is one thing that the application asks a transaction to do: a statement or a procedure call.

import { bytesOfStep } from '../protocol/request-size.js';
import type { Step } from '../protocol/shard-messages.js';
import type { Cursor } from '../query/executor/cursor.js';
import { isBytes } from '../runtime/realm.js';
import type { Parameters } from '../sql/values.js';

export interface StatementTask {
  readonly sql: string;
  readonly params: Parameters | undefined;
  /** If given, the rows of a SELECT go to this cursor instead of into the result. */
  readonly cursor?: Cursor;
}

/** A procedure call, with the shard to which it will be sent next. */
export interface ProcedureTask {
  readonly name: string;
  readonly step: Extract<Step, { type: 'call' }>;
  shard: number;
  redirects: number;
  /** A shard has answered that the call involves a constraint that spans shards. */
  spans: boolean;
}

/** Estimates a task's memory. A statement's parameters have not been validated yet, so they may be of any type. */
export function bytesOfTask(task: StatementTask | ProcedureTask): number {
  if ('step' in task) return bytesOfStep(task.step);
  const { sql, params } = task;
  let bytes = sql.length;
  if (typeof params !== 'object' || params === null || isBytes(params)) return bytes;
  for (const value of Array.isArray(params) ? params : Object.values(params)) {
    bytes += typeof value === 'string' || (typeof value === 'object' && isBytes(value)) ? value.length : 8;
  }
  return bytes;
}
