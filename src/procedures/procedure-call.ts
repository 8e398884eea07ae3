// Runs a procedure once. The user's code can throw anything, swallow the errors that it is given, and keep its `Shard`
// object for later. This module keeps all of that from affecting any other transaction.

import type { OperationResult } from '../protocol/operations.js';
import type { Procedure, Shard } from '../protocol/procedure.js';
import { encodeValue } from '../protocol/procedure-value.js';
import type { Row, RowMaker } from '../protocol/rows.js';
import type { Cause, Failure } from '../protocol/shard-messages.js';
import { decode } from '../runtime/codec.js';
import { isError, isPromise, messageOf } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { isInsideFunction } from '../sql/user-functions/calls.js';
import type { Parameters } from '../sql/values.js';
import { beginWatch, endWatch, warn } from './stray-work.js';

const MAX_CAUSE_BYTES = 64 * 1024;
const STATEMENTS_PER_STACK_CHECK = 64;
/** Passed as arguments, these numbers take 256 KB of the stack, and so test whether that much is free. */
const STACK_BALLAST: readonly number[] = new Array(32_768).fill(0);

/** Runs a statement. If it throws anything but a SprintError, the call ends, even if the procedure catches that. */
export type Execute = <Answer>(
  sql: string,
  params: Parameters | undefined,
  read: (result: OperationResult, makeRow: RowMaker) => Answer,
) => Answer;

export function decodeArguments(name: string, bytes: Uint8Array): unknown {
  try {
    return decode(bytes);
  } catch (cause) {
    throw new SprintError('MISUSE', `The arguments of procedure "${name}" cannot be decoded.`, { cause });
  }
}

/** Returns the procedure's value, encoded. */
export function callProcedure(
  name: string,
  procedure: Procedure<unknown>,
  args: unknown,
  execute: Execute,
): Uint8Array {
  let running = true;
  let interruption: unknown;
  let lastFailure: SprintError | undefined;
  let unchecked = 0;

  const run: Execute = (sql, params, read) => {
    if (!running) refuseLateUse(name);
    if (interruption !== undefined) throw interruption;
    if (isInsideFunction()) throw new SprintError('MISUSE', 'A SQL function cannot run statements.');
    if (typeof sql !== 'string') throw new SprintError('MISUSE', `Procedure "${name}" must give its SQL as a string.`);
    if (++unchecked >= STATEMENTS_PER_STACK_CHECK) {
      checkStack(name);
      unchecked = 0;
    }
    try {
      return execute(sql, params, read);
    } catch (error) {
      if (error instanceof SprintError) lastFailure = error;
      else interruption = error;
      throw error;
    }
  };

  let value: unknown;
  let rejection: string | undefined;
  const watch = beginWatch(name);
  try {
    value = procedure.run(shardOver(run), args);
  } catch (thrown) {
    throw interruption ?? asFailure(thrown);
  } finally {
    running = false;
    rejection = endWatch(watch);
  }
  if (interruption !== undefined) throw interruption;
  if (isPromise(value)) {
    throw new SprintError('MISUSE', `Procedure "${name}" returned a promise. It must be synchronous: remove async.`);
  }
  if (rejection !== undefined) throw whyRejected(name, rejection, lastFailure);
  return encodeValue(value, `The value of procedure "${name}"`);
}

/** The call has ended without this statement. A warning reports that even if the procedure catches the error. */
function refuseLateUse(name: string): never {
  const error = new SprintError('MISUSE', `Procedure "${name}" used its shard after it had returned.`);
  warn(name, error);
  throw error;
}

/** An async callback turns a throw into a rejection, so the procedure returned normally with half its work done. */
function whyRejected(name: string, reason: string, lastFailure: SprintError | undefined): SprintError {
  const remedy = 'It must be synchronous: remove async from its callbacks.';
  if (lastFailure !== undefined && reason.includes(lastFailure.message)) return lastFailure;
  return new SprintError('PROCEDURE', `Procedure "${name}" left a promise rejected (${reason}). ${remedy}`);
}

/** Runaway recursion would otherwise overflow the stack in the middle of a statement, which stops the node. */
function checkStack(name: string): void {
  try {
    Reflect.apply(ignore, undefined, STACK_BALLAST);
  } catch {
    throw new SprintError(
      'LIMIT',
      `Procedure "${name}" recurses too deeply. Check its rows for a cycle, or use a loop.`,
    );
  }
}

function ignore(): void {}

function asFailure(thrown: unknown): SprintError {
  // These two codes would tell the caller to run the transaction again, or that it may have committed. Neither is true
  // just because a procedure threw it.
  const keepsCode = thrown instanceof SprintError && thrown.code !== 'CONFLICT' && thrown.code !== 'OUTCOME_UNKNOWN';
  return keepsCode ? thrown : new ProcedureError(thrown);
}

/** What a procedure has thrown, in a form that can travel to its caller. */
export class ProcedureError extends SprintError {
  readonly fields: Cause | undefined;

  constructor(thrown: unknown, message = messageOf(thrown)) {
    super('PROCEDURE', message);
    this.fields = typeof thrown === 'object' && thrown !== null ? plainFieldsOf(thrown) : undefined;
  }

  get failure(): Failure {
    const { code, message, fields: cause } = this;
    return cause === undefined ? { code, message } : { code, message, cause };
  }
}

/** Encodes the fields of a thrown object. It leaves out those that are not plain data or do not fit. */
function plainFieldsOf(thrown: object): Cause {
  const fields: Cause = [];
  let roomBytes = MAX_CAUSE_BYTES;
  for (const key of new Set([...(isError(thrown) ? ['name', 'message', 'code'] : []), ...Object.keys(thrown)])) {
    try {
      const value: unknown = Reflect.get(thrown, key);
      const bytes = encodeValue(value, key);
      if (value === undefined || key.length + bytes.length > roomBytes) continue;
      roomBytes -= key.length + bytes.length;
      fields.push([key, bytes]);
    } catch {
      // A getter has thrown, or the value cannot be encoded.
    }
  }
  return fields;
}

function shardOver(run: Execute): Shard {
  return {
    get: <Result>(sql: string, params?: Parameters) => run(sql, params, firstRow) as Result | undefined,
    all: <Result>(sql: string, params?: Parameters) => run(sql, params, allRows) as Result[],
    run: (sql, params) => run(sql, params, counts),
  };
}

function firstRow({ rows }: OperationResult, makeRow: RowMaker): Row | undefined {
  return rows[0] && makeRow(rows[0]);
}

function allRows({ rows }: OperationResult, makeRow: RowMaker): Row[] {
  return rows.map(makeRow);
}

function counts({ changes, lastInsertRowid }: OperationResult): ReturnType<Shard['run']> {
  return { changes, lastInsertRowid };
}
