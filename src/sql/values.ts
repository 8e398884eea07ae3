// The JavaScript forms of SQL values, and the conversions between them.

/** A value in a row or a bound parameter. A whole number stands for an INTEGER. */
export type Value = null | string | number | bigint | Uint8Array;

/** A value with SQLite's own type kept: a bigint is an INTEGER, and any number is a REAL. */
export type ExactValue = Value;

/** What a caller may bind. A boolean binds as 1 or 0. */
export type Parameter = Value | boolean;

/**
 * An object that is typed by an `interface` has no index signature, so it fits only the last alternative, and its
 * values are checked only when they are bound. The compiler still holds arrays and object literals to the first two.
 */
export type Parameters =
  readonly Parameter[] | Readonly<Record<string, Parameter>> | (object & { readonly [Symbol.iterator]?: never });

/** A partition key in canonical form: values that SQLite could call equal have the same `Key`. */
export type Key = number | string;

export function toExact(value: Value): ExactValue {
  return typeof value === 'number' && Number.isInteger(value) && Math.abs(value) < 2 ** 63 ? BigInt(value) : value;
}

export function fromExact<Exact extends ExactValue>(value: Exact): Exact | number {
  return typeof value === 'bigint' && Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

/** Whether two values have the same type and content. This is stricter than any comparison of SQLite's. */
export function identical(a: ExactValue | undefined, b: ExactValue | undefined): boolean {
  if (typeof a === 'number') return Object.is(a, b);
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  return Buffer.compare(a, b) === 0;
}
