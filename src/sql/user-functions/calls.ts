// Lets SQLite call an application's function. That code can throw or return anything, and a foreign error would stop a
// node. So whatever goes wrong in it becomes a `SprintError`, which fails only the statement.

import type { Database } from 'better-sqlite3';
import { isBytes, isPromise, messageOf } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { describeValue } from '../syntax/parameters.js';
import { type ExactValue, fromExact, toExact } from '../values.js';
import { arityOf, type SqlFunction } from './definition.js';

type Callback = (...args: never[]) => unknown;

let depth = 0;
/** What the latest call threw. It is cleared when the next call begins. */
let failure: unknown;

/** Whether an application's function is on the stack. SQLite is then in the middle of a statement. */
export function isInsideFunction(): boolean {
  return depth > 0;
}

/** `tick` runs before each call, and may throw to end the statement. An `arity` of -1 admits any number of arguments. */
export function register(
  sqlite: Database,
  name: string,
  definition: SqlFunction,
  tick: () => void,
  arity = definition.options.varargs ? -1 : arityOf(definition),
): void {
  const { deterministic = false, directOnly = false, safeIntegers = false } = definition.options;
  const options = { deterministic, varargs: arity < 0, directOnly, safeIntegers: true };
  const given = (args: ExactValue[]): unknown[] => (safeIntegers ? args : args.map(fromExact));
  const call = (callback: Callback, args: readonly unknown[], givesValue: boolean): unknown => {
    failure = undefined;
    try {
      tick();
      const returned = invoke(name, callback, args);
      return givesValue ? sqlValueOf(name, returned, safeIntegers) : returned;
    } catch (error) {
      failure = error;
      throw error;
    }
  };

  if (definition.type === 'scalar') {
    const run = (...args: ExactValue[]): unknown => call(definition.run, given(args), true);
    sqlite.function(name, options, withLength(run, arity));
    return;
  }
  const { start = null, step, inverse, result = (state: unknown) => state } = definition.options;
  const stepping = (callback: Callback) =>
    withLength((state: unknown, ...args: ExactValue[]) => call(callback, [state, ...given(args)], false), arity + 1);
  sqlite.aggregate<unknown>(name, {
    ...options,
    start: () => call(typeof start === 'function' ? (start as Callback) : () => start, [], false),
    step: stepping(step) as (state: unknown) => unknown,
    ...(inverse && { inverse: stepping(inverse) as (state: unknown) => unknown }),
    result: (state) => {
      // SQLite also finishes the open groups of a statement that has failed. A throw then would hide the first error.
      if (failure !== undefined) throw failure;
      return call(result, [state], true);
    },
  });
}

/** better-sqlite3 takes the number of arguments from the function's length. */
function withLength<Wrapper extends Callback>(wrapper: Wrapper, length: number): Wrapper {
  return Object.defineProperty(wrapper, 'length', { value: length });
}

function invoke(name: string, callback: Callback, args: readonly unknown[]): unknown {
  let returned: unknown;
  depth += 1;
  try {
    returned = Reflect.apply(callback, undefined, args);
  } catch (cause) {
    // The code is that of a built-in function's failure, so the planner treats the two alike.
    throw new SprintError('SQLITE_ERROR', `The SQL function "${name}" threw: ${messageOf(cause)}`, { cause });
  } finally {
    depth -= 1;
  }
  if (!isPromise(returned)) return returned;
  // Nobody waits for the promise, so its rejection would end the process.
  returned.catch(() => {});
  throw new SprintError('MISUSE', `The SQL function "${name}" returned a promise. It must be synchronous.`);
}

/** Converts a function's value as a parameter would be converted. With `exact`, every number stays a REAL. */
function sqlValueOf(name: string, value: unknown, exact: boolean): ExactValue {
  if (value === undefined || value === null) return null;
  if (typeof value === 'number') return exact ? value : toExact(value);
  if (typeof value === 'boolean') return value ? 1n : 0n;
  if (typeof value === 'string' || isBytes(value)) return value;
  if (typeof value === 'bigint' && BigInt.asIntN(64, value) === value) return value;
  const found = typeof value === 'bigint' ? 'an integer of more than 64 bits' : describeValue(value);
  throw new SprintError(
    'MISUSE',
    `The SQL function "${name}" returned ${found}. Return null, a string, a number, a bigint, a boolean or a Uint8Array.`,
  );
}
