// Encodes the arguments and the result of a procedure, for the network and for the log. Plain data arrives as it was
// given, and anything else is refused with an error that names it. The packer, msgpackr, would by itself silently turn
// a Set into an array, and -0 into 0.

/// <reference lib="es2024.string" />

import { encode } from '../runtime/codec.js';
import { isBytes, isDate, isPlainObject, messageOf } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';

const MAX_VALUE_BYTES = 64 * 2 ** 20;
const MAX_PACKED_KEYS = 0xffff;
const MAX_NAMED_STEPS = 8;

const NEGATIVE_ZERO = Uint8Array.of(0xcb, 0x80, 0, 0, 0, 0, 0, 0, 0);
const ARRAY_32 = 0xdd;
const MAP_32 = 0xdf;

const { hasOwnProperty: hasOwnKey } = Object.prototype;

const PLAIN_DATA =
  'Use null, undefined, booleans, numbers, bigints, strings, Dates, Uint8Arrays, arrays and plain objects.';

/** Thrown for a part of a value that would not arrive as it was given. */
class UnsendablePart {
  readonly kind: string;
  readonly remedy: string;
  /** The path to that part, innermost step first. */
  readonly steps: (string | number)[] = [];

  constructor(kind: string, remedy = PLAIN_DATA) {
    this.kind = kind;
    this.remedy = remedy;
  }

  describe(): string {
    const steps = this.steps.toReversed().slice(0, MAX_NAMED_STEPS);
    const path = steps.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step.slice(0, 50)}`)).join('');
    return `found ${this.kind}${path && ` at ${path}`}. ${this.remedy}`;
  }
}

export function encodeValue(value: unknown, what: string): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = packsAsItIs(value) ? encode(value) : Buffer.concat(encodeInParts(value, []));
  } catch (cause) {
    if (cause instanceof UnsendablePart)
      throw new SprintError('MISUSE', `${what} must be plain data: ${cause.describe()}`);
    const reason = messageOf(cause).replace(/^Maximum call stack.*/, 'it contains itself, or is nested too deeply.');
    throw new SprintError('MISUSE', `${what} must be plain data: ${reason}`, { cause });
  }
  if (bytes.length > MAX_VALUE_BYTES) throw new SprintError('LIMIT', `${what} must take at most 64 MB.`);
  return bytes;
}

/** Returns false if the value needs `encodeInParts`. Throws an `UnsendablePart` if that would not help either. */
function packsAsItIs(value: unknown): boolean {
  switch (typeof value) {
    case 'number':
      return !Object.is(value, -0);
    case 'string':
      if (value.isWellFormed()) return true;
      throw new UnsendablePart('a string with a lone surrogate', 'UTF-8 cannot hold it: mend it with toWellFormed().');
    case 'bigint':
      if (value >= -(2n ** 63n) && value < 2n ** 64n) return true;
      throw new UnsendablePart('a bigint of more than 64 bits', 'Send it as a string.');
    case 'object':
      return value === null || objectPacks(value);
    case 'function':
    case 'symbol':
      throw new UnsendablePart(`a ${typeof value}`);
    default:
      return true;
  }
}

function objectPacks(value: object): boolean {
  if (Array.isArray(value)) return elementsPack(value);
  if (isPlainObject(value)) return propertiesPack(value);
  // The packer would take another realm's Uint8Array or Date for an ordinary object.
  if (isBytes(value)) return Buffer.isBuffer(value) || value.constructor === Uint8Array;
  if (isDate(value)) return value.constructor === Date;
  if (Object.prototype.toString.call(value) === '[object Object]' || hasToJson(value)) return instancePacks(value);
  throw unsendableInstance(value);
}

/** An instance of the application's own class arrives as what its toJSON gives, or else as its fields. */
function instancePacks(value: object): boolean {
  if (hasToJson(value)) return packsAsItIs(value.toJSON());
  // An instance with methods and no visible field keeps all its state private, and would arrive empty.
  const hasMethods = Reflect.ownKeys(Object.getPrototypeOf(value)).some((key) => key !== 'constructor');
  if (hasMethods && Object.keys(value).length === 0) throw unsendableInstance(value);
  return propertiesPack(value as Record<string, unknown>);
}

function hasToJson(value: object): value is { toJSON(): unknown } {
  return 'toJSON' in value && typeof value.toJSON === 'function';
}

function unsendableInstance(value: object): UnsendablePart {
  return new UnsendablePart(`an instance of ${value.constructor?.name || 'a class'}`);
}

function elementsPack(array: readonly unknown[]): boolean {
  let packs = true;
  let index = 0;
  try {
    for (; index < array.length; index++) if (!packsAsItIs(array[index])) packs = false;
  } catch (thrown) {
    if (thrown instanceof UnsendablePart) thrown.steps.push(index);
    throw thrown;
  }
  return packs;
}

function propertiesPack(object: Record<string, unknown>): boolean {
  let packs = true;
  let keys = 0;
  for (const key in object) {
    // With the test in this form, V8 can optimize it away, and read the property without a lookup.
    if (!hasOwnKey.call(object, key)) continue;
    if (++keys > MAX_PACKED_KEYS) packs = false;
    if (key === '__proto__')
      throw new UnsendablePart('the key "__proto__"', 'Rename it, or send the object as JSON text.');
    try {
      // The packer may try to call a property named toJSON.
      if (!packsAsItIs(object[key]) || !packsAsItIs(key) || key === 'toJSON') packs = false;
    } catch (thrown) {
      if (thrown instanceof UnsendablePart) thrown.steps.push(key);
      throw thrown;
    }
  }
  return packs;
}

/** Writes the MessagePack for a value that the packer would encode wrongly, but decodes correctly. */
function encodeInParts(value: unknown, parts: Uint8Array[]): Uint8Array[] {
  if (Object.is(value, -0)) parts.push(NEGATIVE_ZERO);
  else if (isDate(value)) parts.push(encode(new Date(value.getTime())));
  else if (isBytes(value)) parts.push(encode(Buffer.from(value.buffer, value.byteOffset, value.length)));
  else if (typeof value !== 'object' || value === null) parts.push(encode(value));
  else if (!Array.isArray(value) && hasToJson(value)) encodeInParts(value.toJSON(), parts);
  else if (Array.isArray(value)) {
    parts.push(header(ARRAY_32, value.length));
    for (const element of value) encodeInParts(element, parts);
  } else {
    const entries = Object.entries(value);
    parts.push(header(MAP_32, entries.length));
    for (const [key, property] of entries) {
      parts.push(encode(key));
      encodeInParts(property, parts);
    }
  }
  return parts;
}

function header(type: number, count: number): Uint8Array {
  return Uint8Array.of(type, count >>> 24, count >>> 16, count >>> 8, count);
}
