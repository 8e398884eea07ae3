// Evaluates a list of constants to partition keys, once the statement's parameters are known.

import { SprintError } from '../../runtime/sprint-error.js';
import { keyOf } from '../catalog/keys.js';
import type { Renderer } from '../syntax/render.js';
import { bare } from '../syntax/tree.js';
import type { Key, Value } from '../values.js';
import { type Evaluate, evaluator, parameterIn, type Term } from './constants.js';

export class KeyList {
  /** The indexes of the constants that are plain parameters. Most are, and they need no evaluation. */
  readonly #indexes: number[];
  readonly #evaluators: Evaluate[] = [];

  constructor(terms: readonly Term[], renderer: Renderer) {
    const indexes = new Set<number>();
    for (const term of terms) {
      const index = parameterIn(bare(term.expr), renderer);
      if (index === undefined) this.#evaluators.push(evaluator(term, renderer));
      else indexes.add(index);
    }
    this.#indexes = [...indexes];
  }

  /** The indexes of the parameters, if every constant is a plain parameter. */
  get parameters(): readonly number[] | undefined {
    return this.#evaluators.length === 0 ? this.#indexes : undefined;
  }

  /** Returns undefined if one of the constants cannot be evaluated. */
  values(params: readonly Value[]): Value[] | undefined {
    const values = this.#indexes.map((index) => params[index] ?? null);
    for (const evaluate of this.#evaluators) {
      const value = attempt(evaluate, params);
      if (value === undefined) return undefined;
      values.push(value);
    }
    return values;
  }

  /** Returns the key if all the constants are parameters with one value. This usual case allocates no list. */
  only(params: readonly Value[]): Key | undefined {
    const indexes = this.#indexes;
    if (indexes.length === 0 || this.#evaluators.length > 0) return undefined;
    const first = params[indexes[0] as number] ?? null;
    for (let at = 1; at < indexes.length; at++) if (params[indexes[at] as number] !== first) return undefined;
    return keyOf(first);
  }

  keys(params: readonly Value[]): Key[] | undefined {
    const only = this.only(params);
    if (only !== undefined) return [only];
    const values = this.values(params);
    return values && distinctKeys(values);
  }
}

/** The statement may never call the function that fails here, so a shard decides whether that is an error. */
function attempt(evaluate: Evaluate, params: readonly Value[]): Value | undefined {
  try {
    return evaluate(params);
  } catch (error) {
    if (error instanceof SprintError) return undefined;
    throw error;
  }
}

export function distinctKeys(values: readonly Value[]): Key[] {
  const keys = values.map(keyOf);
  return keys.length > 1 ? [...new Set(keys)] : keys;
}
