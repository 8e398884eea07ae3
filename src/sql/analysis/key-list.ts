// The keys that a list of constants comes to, once the parameters are known.

import { keyOf } from '../catalog/keys.js';
import type { Renderer } from '../syntax/render.js';
import { bare } from '../syntax/tree.js';
import type { Key, Value } from '../values.js';
import { type Evaluate, evaluator, parameterIn, type Term } from './constants.js';

export class KeyList {
  /** Most keys are parameters, which need no evaluation. */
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

  /** The parameters, if all the constants are such. */
  get parameters(): readonly number[] | undefined {
    return this.#evaluators.length === 0 ? this.#indexes : undefined;
  }

  /** Undefined if one of them cannot be evaluated. */
  values(params: readonly Value[]): Value[] | undefined {
    const values = this.#indexes.map((index) => params[index] ?? null);
    for (const evaluate of this.#evaluators) {
      const value = evaluate(params);
      if (value === undefined) return undefined;
      values.push(value);
    }
    return values;
  }

  /** The usual case, which needs no list: all the constants are parameters, with one value. */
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

export function distinctKeys(values: readonly Value[]): Key[] {
  const keys = values.map(keyOf);
  return keys.length > 1 ? [...new Set(keys)] : keys;
}
