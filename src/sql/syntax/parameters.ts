// Numbers a statement's parameters as SQLite does, and checks the values that a caller gives for them.

import type { Token } from 'sqlite3-parser';
import { isBytes, isDate, isError } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { MAX_PARAMETERS } from '../limits.js';
import type { Parameters, Value } from '../values.js';
import { tokenType } from './tokens.js';

const VARIABLE = tokenType('VARIABLE');
const MAX_INTEGER = 2n ** 63n - 1n;

export class ParameterList {
  /** The name that SQLite gives each parameter (":id", "?3"), in the order of their numbers. A bare "?" has none. */
  readonly names: (string | undefined)[] = [];
  /** Maps the offset of each parameter in the text to its index in `names`. */
  readonly indexAt = new Map<number, number>();

  constructor(tokens: readonly Token[]) {
    const named = new Map<string, number>();
    for (const { type, text, span } of tokens) {
      if (type !== VARIABLE) continue;
      const numbered = text.startsWith('?') && text !== '?';
      const index = numbered ? Number(text.slice(1)) - 1 : (named.get(text) ?? this.names.length);
      if (index >= MAX_PARAMETERS) {
        throw new SprintError('LIMIT', `A statement can have ${MAX_PARAMETERS} parameters. Split it into several.`);
      }
      if (index < 0) throw new SprintError('SQLITE_ERROR', `variable number must be between ?1 and ?${MAX_PARAMETERS}`);
      while (this.names.length <= index) this.names.push(undefined);
      if (text !== '?') {
        this.names[index] ??= text;
        named.set(text, index);
      }
      this.indexAt.set(span.offset, index);
    }
  }

  /** An array binds by number, whatever the spelling. An object binds by name, with or without the prefix. */
  bind(params: Parameters | undefined): Value[] {
    if (Array.isArray(params)) return this.#bindByNumber(params);
    if (params === undefined || params === null) return this.#bindByNumber([]);
    if (typeof params !== 'object' || Symbol.iterator in params || isDate(params)) {
      throw new SprintError('MISUSE', `Parameters must be an array or a plain object, not ${describeValue(params)}.`);
    }
    return this.#bindByName(params);
  }

  #bindByNumber(params: readonly unknown[]): Value[] {
    const count = this.names.length;
    if (params.length !== count) {
      const needed = `${count} parameter${count === 1 ? '' : 's'}`;
      throw new SprintError(
        'MISUSE',
        `The statement has ${needed}, and ${params.length} given. Give one value for each.`,
      );
    }
    const values = new Array<Value>(count);
    for (let index = 0; index < count; index += 1) values[index] = this.#check(params[index], index);
    return values;
  }

  #bindByName(params: object): Value[] {
    return this.names.map((name, index) => {
      if (name === undefined) {
        throw new SprintError('MISUSE', `Parameter ${index + 1} has no name. Give the values as an array.`);
      }
      const property = Object.hasOwn(params, name) ? name : name.slice(1);
      if (!Object.hasOwn(params, property)) {
        throw new SprintError('MISUSE', `No value is given for parameter ${name}. Add the property "${property}".`);
      }
      return this.#check(propertyOf(params, property), index);
    });
  }

  #check(value: unknown, index: number): Value {
    if (typeof value === 'string' || value === null) return value;
    // SQLite stores NaN as NULL, so the statement must be routed as for NULL.
    if (typeof value === 'number') return Number.isNaN(value) ? null : value;
    if (typeof value === 'boolean') return value ? 1 : 0;
    if (typeof value === 'bigint' && value <= MAX_INTEGER && value >= -MAX_INTEGER - 1n) return value;
    // The bytes are copied, since the statement may be sent, or sent again, after the caller has reused the array.
    if (isBytes(value)) return Buffer.from(value);
    const remedy =
      typeof value === 'bigint'
        ? 'It does not fit in 64 bits: bind it as a string.'
        : 'Bind null, a string, a number, a bigint, a boolean or a Uint8Array.';
    throw new SprintError(
      'MISUSE',
      `Parameter ${this.names[index] ?? index + 1} is ${describeValue(value)}. ${remedy}`,
    );
  }
}

/** A getter is the caller's code. Its error is wrapped, because on a shard a foreign error would stop the node. */
function propertyOf(params: object, property: string): unknown {
  try {
    return (params as Record<string, unknown>)[property];
  } catch (cause) {
    const reason = isError(cause) ? `: ${cause.message}` : '.';
    throw new SprintError('MISUSE', `The getter of parameter "${property}" threw${reason}`, { cause });
  }
}

export function describeValue(value: unknown): string {
  if (value === undefined) return 'undefined';
  const kind = typeof value === 'object' ? Object.prototype.toString.call(value).slice(8, -1) : typeof value;
  return `${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`;
}
