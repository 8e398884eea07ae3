// Keeps the application's SQL functions in a shard's SQLite in step with the deployed version. The driver cannot remove a
// function, and SQLite keeps one for each number of arguments. So whatever a new version does not redefine is replaced by
// a function that fails, or else the old code would go on running.

import type { Database } from 'better-sqlite3';
import { fold } from '../../sql/names.js';
import { register } from '../../sql/user-functions/calls.js';
import { arityOf, type SqlFunction } from '../../sql/user-functions/definition.js';
import { NO_FUNCTIONS, UserFunctions } from '../../sql/user-functions/user-functions.js';

const ANY_NUMBER = -1;

export class FunctionRegistry {
  /** All that SQLite knows, so that no index or constraint comes to depend on a withdrawn function either. */
  known = NO_FUNCTIONS;
  readonly #sqlite: Database;
  readonly #tick: () => void;
  /** The numbers of arguments with which each name has ever been defined. */
  readonly #arities = new Map<string, Set<number>>();
  #installed = NO_FUNCTIONS;

  /** `tick` runs before each call, and may throw to end the statement. */
  constructor(sqlite: Database, tick: () => void) {
    this.#sqlite = sqlite;
    this.#tick = tick;
  }

  /** No statement may be running. */
  install(functions: UserFunctions): void {
    if (functions === this.#installed) return;
    this.#installed = functions;
    const current = new Map(functions.definitions.map(([name, definition]) => [fold(name), definition]));
    for (const [name, arities] of this.#arities) {
      const definition = current.get(name);
      // SQLite prefers a function with the exact number of arguments to one that takes any.
      const successor = definition?.options.varargs ? definition : withdrawn(definition !== undefined);
      for (const arity of arities) register(this.#sqlite, name, successor, this.#tick, arity);
    }
    functions.defineIn(this.#sqlite, this.#tick);
    for (const [name, definition] of current) {
      const arity = definition.options.varargs ? ANY_NUMBER : arityOf(definition);
      this.#arities.set(name, (this.#arities.get(name) ?? new Set<number>()).add(arity));
    }
    this.known = new UserFunctions(
      Array.from(this.#arities.keys(), (name) => [name, current.get(name) ?? withdrawn()]),
    );
  }
}

function withdrawn(hasOtherArguments = false): SqlFunction {
  const run = (): never => {
    throw new Error(
      `${hasOtherArguments ? 'wrong number of arguments' : 'no such function'} in the deployed procedures`,
    );
  };
  return { type: 'scalar', options: {}, run };
}
