// How an application defines a SQL function, and which definitions are refused. The options are better-sqlite3's.

import { types } from 'node:util';
import { SprintError } from '../../runtime/sprint-error.js';
import { fold } from '../names.js';
import { isBuiltIn, MERGED_SUMS, PARTIAL_SUM } from '../syntax/functions.js';
import { RESERVED } from '../syntax/sql-text.js';
import type { Parameter } from '../values.js';

export interface FunctionOptions {
  /** The same arguments always give the same value, so a call can name a key or filter rows on the shards. */
  readonly deterministic?: boolean | undefined;
  /** The function takes any number of arguments. Otherwise it takes as many as it declares. */
  readonly varargs?: boolean | undefined;
  /** Views, triggers and defaults cannot call the function. */
  readonly directOnly?: boolean | undefined;
  /** Every INTEGER is a bigint and every REAL a number, both in the arguments and in the value. */
  readonly safeIntegers?: boolean | undefined;
}

export interface AggregateOptions<State> extends FunctionOptions {
  /** The state of an empty group, or a function that makes one. It is null by default. */
  readonly start?: State | (() => State);
  /** Adds a row. It returns the new state, or nothing if it has changed the state in place. */
  readonly step: Step<State>;
  /** Takes a row out again, which lets the aggregate serve as a window function. */
  readonly inverse?: Step<State> | undefined;
  readonly result?: ((state: State) => Parameter | undefined) | undefined;
}

type Step<State> = (state: State, ...args: never[]) => unknown;
type Scalar = (...args: never[]) => Parameter | undefined;

export type SqlFunction =
  | { readonly type: 'scalar'; readonly options: FunctionOptions; readonly run: Scalar }
  | { readonly type: 'aggregate'; readonly options: AggregateOptions<unknown> };

// A registered symbol is the same in every copy of this package that a process loads.
const BRAND = Symbol.for('sprintdb.function');
const FLAGS = ['deterministic', 'varargs', 'directOnly', 'safeIntegers'];
const CALLBACKS = ['start', 'step', 'inverse', 'result'];
const SUMS: readonly string[] = [PARTIAL_SUM, ...Object.values(MERGED_SUMS)];
const MAX_ARGUMENTS = 100;

/** Marks an export of the procedures module as a scalar function, which SQL calls by the export's name. */
export function sqlFunction(run: Scalar): SqlFunction;
export function sqlFunction(options: FunctionOptions, run: Scalar): SqlFunction;
export function sqlFunction(first: FunctionOptions | Scalar, second?: Scalar): SqlFunction {
  if (typeof first === 'function' && second === undefined) return branded({ type: 'scalar', options: {}, run: first });
  if (typeof first === 'object' && typeof second === 'function') {
    return branded({ type: 'scalar', options: { ...first }, run: second });
  }
  throw new SprintError('MISUSE', 'sqlFunction takes a function, or options and then a function.');
}

/** Marks an export of the procedures module as an aggregate function, which SQL calls by the export's name. */
export function sqlAggregate<State>(options: AggregateOptions<State>): SqlFunction {
  if (typeof options?.step !== 'function') {
    throw new SprintError('MISUSE', 'An aggregate needs a function for its rows: sqlAggregate({ start, step }).');
  }
  return branded({ type: 'aggregate', options: { ...(options as AggregateOptions<unknown>) } });
}

function branded(definition: SqlFunction): SqlFunction {
  return Object.freeze({ ...definition, [BRAND]: true });
}

export function isSqlFunction(value: unknown): value is SqlFunction {
  return typeof value === 'object' && value !== null && BRAND in value;
}

/** The number of arguments that SQL must give, unless the function has `varargs`. */
export function arityOf(definition: SqlFunction): number {
  if (definition.type === 'scalar') return definition.run.length;
  const { step, inverse } = definition.options;
  return Math.max(step.length, inverse?.length ?? 0, 1) - 1;
}

/** A definition is checked when its module is loaded, because only then does it have a name. */
export function checkDefinition(name: string, definition: SqlFunction): void {
  const problem = nameProblem(fold(name), definition) ?? optionProblem(definition);
  if (problem !== undefined) throw new SprintError('CONFIG', `The SQL function "${name}" ${problem}`);
}

function nameProblem(name: string, { type }: SqlFunction): string | undefined {
  if (!/^[a-z_]\w{0,254}$/.test(name)) return 'needs a name of up to 255 letters, digits and underscores. Rename it.';
  if (isBuiltIn(name) || name.startsWith('sqlite_')) return "would hide one of SQLite's own. Rename it.";
  if (name.includes(RESERVED) || SUMS.includes(name)) return "has a name like those of SprintDB's own. Rename it.";
  return name === 'regexp' && type === 'aggregate' ? 'serves the operator REGEXP, so it must be scalar.' : undefined;
}

function optionProblem(definition: SqlFunction): string | undefined {
  const known = definition.type === 'scalar' ? FLAGS : [...CALLBACKS, ...FLAGS];
  const given: [string, unknown][] = Object.entries(definition.options).filter(([, value]) => value !== undefined);
  for (const [key, value] of given) {
    if (!known.includes(key)) return `has no option "${key}". It takes ${known.join(', ')}.`;
    const wanted = FLAGS.includes(key) ? 'boolean' : 'function';
    if (key !== 'start' && typeof value !== wanted) return `needs a ${wanted} for "${key}".`;
    if (typeof value === 'object' && value !== null) {
      return 'would share its "start" among all groups and clients. Give a function that makes one, as in () => [].';
    }
  }
  const callbacks = definition.type === 'scalar' ? [definition.run] : given.map(([, value]) => value);
  if (callbacks.some(types.isAsyncFunction)) return 'must be synchronous: remove async.';
  return arityOf(definition) > MAX_ARGUMENTS
    ? `declares more than ${MAX_ARGUMENTS} arguments. Use varargs.`
    : undefined;
}
