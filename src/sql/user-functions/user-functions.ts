// The SQL functions of one procedures module. A serving shard and a client each have a set, and give it to every SQLite
// in which they run a statement. Followers and checkpoint writers have none, so stored data never depends on one.

import Sqlite, { type Database, type Statement } from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import { calculation } from '../calculator.js';
import { fold } from '../names.js';
import type { FunctionKind, FunctionKinds } from '../syntax/functions.js';
import type { SqlText } from '../syntax/sql-text.js';
import { register } from './calls.js';
import { checkDefinition, type SqlFunction } from './definition.js';

export class UserFunctions implements FunctionKinds {
  /** Why the module could not be loaded, if that is why the set is empty. */
  readonly loadFailure: string | undefined;
  readonly #definitions = new Map<string, readonly [exported: string, definition: SqlFunction]>();
  #calculator: Database | undefined;

  constructor(exports: Iterable<readonly [name: string, definition: SqlFunction]>, loadFailure?: string) {
    this.loadFailure = loadFailure;
    for (const [name, definition] of exports) {
      checkDefinition(name, definition);
      if ((this.#definitions.get(fold(name))?.[1] ?? definition) !== definition) {
        throw new SprintError('CONFIG', `Two SQL functions are named "${name}", whatever its case. Rename one.`);
      }
      this.#definitions.set(fold(name), [name, definition]);
    }
  }

  kindOf(name: string): FunctionKind | undefined {
    const definition = this.#definitions.get(name)?.[1];
    return definition && { type: definition.type, deterministic: definition.options.deterministic === true };
  }

  /** Whether any word of the text is the name of one of the functions. */
  areNamedIn(text: SqlText): boolean {
    return text.words.some((_, index) => this.#definitions.has(text.name(index)));
  }

  get definitions(): (readonly [exported: string, definition: SqlFunction])[] {
    return [...this.#definitions.values()];
  }

  get isEmpty(): boolean {
    return this.#definitions.size === 0;
  }

  /** `tick` runs before each call, and may throw to end the statement. */
  defineIn(sqlite: Database, tick: () => void): void {
    for (const [name, definition] of this.#definitions.values()) register(sqlite, name, definition, tick);
  }

  /** Like the shared `calculation`, on a connection that has these functions. */
  calculation(sql: string): Statement {
    if (this.isEmpty) return calculation(sql);
    if (this.#calculator === undefined) {
      this.#calculator = new Sqlite(':memory:');
      this.defineIn(this.#calculator, noDeadline);
    }
    return this.#calculator.prepare(sql).pluck().safeIntegers();
  }
}

export const NO_FUNCTIONS = new UserFunctions([]);

/** If SQLite has failed to compile a statement for want of a function, returns that function's name. */
export function missingFunctionIn(error: unknown): string | undefined {
  if (!(error instanceof SprintError) || error.code !== 'SQLITE_ERROR') return undefined;
  // SQLite uses the second wording for a call in a column's default.
  const [, name, inDefault] = /^no such function: ([^\s.]+)|^unknown function: (\S+)\(\)/.exec(error.message) ?? [];
  return name ?? inDefault;
}

function noDeadline(): void {}
