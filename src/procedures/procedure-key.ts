// Computes the partition key of a procedure call. The client routes the call by that key, and the shard locks it.

import type { Procedure } from '../protocol/procedure.js';
import { isBytes, isPromise, messageOf } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { keyOf } from '../sql/catalog/keys.js';
import type { Key, Value } from '../sql/values.js';
import { ProcedureError } from './procedure-call.js';

export function keyOfCall(name: string, procedure: Procedure<unknown>, args: unknown): Key {
  let key: unknown;
  try {
    key = procedure.key(args);
  } catch (thrown) {
    throw new ProcedureError(thrown, `The key function of procedure "${name}" threw: ${messageOf(thrown)}`);
  }
  // The key is refused below. If the promise's rejection were left unhandled, it would end the process.
  if (typeof key === 'object' && isPromise(key)) key.catch(() => {});
  if (typeof key === 'boolean') return keyOf(Number(key));
  if (isValue(key)) return keyOf(key);
  throw new SprintError(
    'MISUSE',
    `The key of procedure "${name}" must be a number, bigint, string, Uint8Array or null, not ${typeof key}. Check its arguments.`,
  );
}

function isValue(key: unknown): key is Value {
  return key === null || ['number', 'bigint', 'string'].includes(typeof key) || isBytes(key);
}
