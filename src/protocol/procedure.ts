// Defines and loads procedures: the application's functions that run synchronously on the shard of their key.

import { messageOf } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { isSqlFunction, type SqlFunction } from '../sql/user-functions/definition.js';
import { UserFunctions } from '../sql/user-functions/user-functions.js';
import type { Parameter, Parameters } from '../sql/values.js';
import type { Row } from './rows.js';

/** A procedure's view of its shard: the rows of its key, and replicated tables to read. */
export interface Shard {
  get<Result = Row>(sql: string, params?: Parameters): Result | undefined;
  all<Result = Row>(sql: string, params?: Parameters): Result[];
  run(sql: string, params?: Parameters): { changes: number; lastInsertRowid: number | bigint };
}

export interface Procedure<Args = never, Result = unknown> {
  /** The partition key whose rows the procedure uses. */
  readonly key: (args: Args) => Parameter;
  /** May be run more than once for one call, so it should change nothing but the database. */
  readonly run: (shard: Shard, args: Args) => Result;
}

/** The procedures by name, and the SQL functions that their modules export beside them. */
export interface Procedures extends ReadonlyMap<string, Procedure<unknown>> {
  /** @internal */
  readonly functions?: UserFunctions;
}

/** A module's URL, or its exports. */
export type ProcedureSource = string | object;

// A registered symbol is the same in every copy of this package that a process loads.
const BRAND = Symbol.for('sprintdb.procedure');

/** Marks an export of the procedures module as one that `db.call` can run. */
export function procedure<Args, Result>(definition: Procedure<Args, Result>): Procedure<Args, Result> {
  if (typeof definition?.key !== 'function' || typeof definition.run !== 'function') {
    throw new SprintError('MISUSE', 'A procedure needs two functions: procedure({ key, run }).');
  }
  return Object.freeze(Object.assign({ key: definition.key, run: definition.run }, { [BRAND]: true }));
}

export async function loadProcedures(sources: readonly ProcedureSource[]): Promise<Procedures> {
  const procedures = new Map<string, Procedure<unknown>>();
  const functions: [string, SqlFunction][] = [];
  for (const source of sources) {
    for (const [name, value] of Object.entries(typeof source === 'string' ? await importModule(source) : source)) {
      if (name !== 'default' && isSqlFunction(value)) functions.push([name, value]);
      if (name === 'default' || !isProcedure(value)) continue;
      if ((procedures.get(name) ?? value) !== value) {
        throw new SprintError('CONFIG', `Two modules export a procedure named "${name}". Rename one.`);
      }
      procedures.set(name, value);
    }
  }
  return Object.assign(procedures, { functions: new UserFunctions(functions) });
}

/** Stands in for modules that could not be loaded, and keeps the reason for the statements that need them. */
export function unloadedProcedures(reason: unknown): Procedures {
  return Object.assign(new Map(), { functions: new UserFunctions([], messageOf(reason)) });
}

function isProcedure(value: unknown): value is Procedure<unknown> {
  return typeof value === 'object' && value !== null && BRAND in value;
}

async function importModule(url: string): Promise<object> {
  try {
    return await import(url);
  } catch (cause) {
    throw new SprintError('CONFIG', `Cannot load the procedures in ${url}: ${messageOf(cause)}`, { cause });
  }
}
