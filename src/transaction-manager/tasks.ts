// A task is one thing that the application asks a transaction to do: a statement or a procedure call.

import { bytesOfStep } from '../protocol/request-size.js';
import type { Step } from '../protocol/shard-messages.js';
import type { ConnectionState } from '../query/connection-state.js';
import type { Cursor } from '../query/executor/cursor.js';
import type { Route } from '../query/route.js';
import type { Router } from '../query/router.js';
import { isBytes } from '../runtime/realm.js';
import type { Parameters } from '../sql/values.js';

export interface StatementTask {
  readonly sql: string;
  readonly params: Parameters | undefined;
  /** If given, the rows of a SELECT go to this cursor instead of into the result. */
  readonly cursor?: Cursor;
  /** If given, this asks the router in the transaction manager's place, and may refuse or change the route. */
  route?(router: Router, state: ConnectionState): Route;
}

export function routeOfTask(task: StatementTask, router: Router, state: ConnectionState): Route {
  return task.route ? task.route(router, state) : router.route(task.sql, task.params, state, task.cursor);
}

/** A procedure call, with the shard to which it will be sent next. */
export interface ProcedureTask {
  readonly name: string;
  readonly step: Extract<Step, { type: 'call' }>;
  shard: number;
  /** The version of the latest catalog that has had a say in `shard`. */
  routedAt: number;
  /** A reshard has switched slots since the call was first routed. */
  hasMoved?: boolean;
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
