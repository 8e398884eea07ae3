// The statement that calls a procedure: CALL name(), CALL name('json') or CALL name(?). Its argument and its result are
// JSON text.

import type { Token } from 'sqlite3-parser';
import { NO_RESULT } from '../../query/plan.js';
import type { StatementResult } from '../../query/route.js';
import { decode } from '../../runtime/codec.js';
import { isBytes, messageOf } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { unquote } from '../../sql/names.js';
import { tokenType } from '../../sql/syntax/tokens.js';
import type { ExactValue } from '../../sql/values.js';
import { base64Of } from '../protocol/json.js';

const STRING = tokenType('STRING');
const VARIABLE = tokenType('VARIABLE');

export const CALL_COLUMNS = ['result'];

export interface Call {
  readonly name: string;
  /** The argument, if it is written in the statement. */
  readonly literal: string | undefined;
}

/** Returns undefined if the tokens are some other statement. */
export function callIn(tokens: readonly Token[]): Call | undefined {
  if (tokens[0]?.text.toUpperCase() !== 'CALL') return undefined;
  const [, name, open, ...rest] = tokens.slice(0, tokens.findLastIndex(({ text }) => text !== ';') + 1);
  const close = rest.pop();
  const [argument] = rest;
  const hasOneArgumentAtMost = rest.length <= 1 && rest.every(({ type }) => type === STRING || type === VARIABLE);
  if (name && name.type !== VARIABLE && open?.text === '(' && close?.text === ')' && hasOneArgumentAtMost)
    return { name: unquote(name.text), literal: argument?.type === STRING ? unquote(argument.text) : undefined };
  throw new SprintError('SQLITE_ERROR', 'Write CALL name(?), with one argument of JSON text, or none.');
}

export function argumentsOf({ name, literal }: Call, values: readonly ExactValue[]): unknown {
  const json = literal ?? values.at(-1) ?? null;
  if (json === null) return undefined;
  try {
    if (!isBytes(json)) return JSON.parse(String(json));
    throw new Error('it is a BLOB');
  } catch (error) {
    throw new SprintError('MISUSE', `The argument of procedure "${name}" must be JSON text: ${messageOf(error)}`);
  }
}

export function resultOfCall(encoded: Uint8Array): StatementResult {
  const value = decode(encoded);
  return { ...NO_RESULT, columns: CALL_COLUMNS, rows: [[value === undefined ? null : JSON.stringify(value, plain)]] };
}

/** Gives JSON a form for bigints and bytes. `this` has the value as it was before a Buffer's own `toJSON` ran. */
function plain(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (isBytes(original)) return base64Of(original);
  return typeof value === 'bigint' ? String(value) : value;
}
