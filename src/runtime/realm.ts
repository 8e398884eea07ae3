// Type tests that work across JavaScript realms. Jest runs each test file, and our code with it, in a realm with its
// own Error, Promise and Object, while Node's modules and SQLite's addon create their values in another. So use
// `instanceof` only for our own classes, and these functions for built-in ones.

import { types } from 'node:util';

export const { isDate, isPromise, isUint8Array: isBytes } = types;

export function isError(value: unknown): value is Error {
  return types.isNativeError(value) || value instanceof Error;
}

/** The addon is loaded once in a process, and throws the SqliteError of the realm that loaded it. */
export function isThrownBySqlite(value: unknown): value is Error & { readonly code: string } {
  const error = value as NodeJS.ErrnoException | null | undefined;
  return error?.name === 'SqliteError' && typeof error.code === 'string';
}

/** Whether the value is an object literal, or an object with no prototype. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return true;
  return Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype, 'isPrototypeOf');
}

export function isUrl(value: unknown): value is URL {
  return Object.prototype.toString.call(value) === '[object URL]';
}

/** Describes whatever users' code has thrown. */
export function messageOf(thrown: unknown): string {
  try {
    return String(isError(thrown) ? thrown.message : thrown);
  } catch {
    return 'a value that cannot be printed';
  }
}
