// Reads the JSON encoding of Hrana's requests. Unknown fields are ignored, as the protocol demands, and null stands for
// a field that is left out.

import { isUtf8 } from 'node:buffer';
import { messageOf } from '../../runtime/realm.js';
import type { ExactValue } from '../../sql/values.js';
import {
  type ClientMessage,
  type Condition,
  type CursorRequest,
  deeper,
  earlierStep,
  fewRequests,
  fewSteps,
  type Pipeline,
  type PipelineRequest,
  type SocketRequest,
  type SqlSource,
  type Statement,
  type Step,
  type StoreRequest,
  type StreamRequest,
  sqlSourceOf,
  Violation,
} from './messages.js';

type Fields = Readonly<Record<string, unknown>>;

export function readMessage(bytes: Buffer): ClientMessage {
  const message = parse(bytes);
  if (message.type === 'hello') return { type: 'hello', token: optional(text, message.jwt, 'jwt') };
  if (message.type !== 'request') throw unknownType('message', message.type);
  const id = int32(message.request_id, 'request_id');
  return { type: 'request', id, request: socketRequest(object(message.request, 'request')) };
}

export function readPipeline(bytes: Buffer): Pipeline {
  const { baton, requests } = parse(bytes);
  return {
    baton: optional(text, baton, 'baton'),
    requests: fewRequests(list(requests, 'requests')).map(pipelineRequest),
  };
}

export function readCursorRequest(bytes: Buffer): CursorRequest {
  const { baton, batch } = parse(bytes);
  return { baton: optional(text, baton, 'baton'), steps: steps(batch) };
}

function parse(bytes: Buffer): Fields {
  if (!isUtf8(bytes)) throw new Violation('The request is not valid UTF-8.');
  let parsed: unknown;
  try {
    parsed = JSON.parse(bytes.toString());
  } catch (error) {
    throw new Violation(`The request is not valid JSON: ${messageOf(error)}`);
  }
  return object(parsed, 'The request');
}

function socketRequest(request: Fields): SocketRequest {
  const { type } = request;
  switch (type) {
    case 'open_stream':
    case 'close_stream':
      return { type, streamId: int32(request.stream_id, 'stream_id') };
    case 'open_cursor': {
      const streamId = int32(request.stream_id, 'stream_id');
      return { type, streamId, cursorId: int32(request.cursor_id, 'cursor_id'), steps: steps(request.batch) };
    }
    case 'fetch_cursor':
      return {
        type,
        cursorId: int32(request.cursor_id, 'cursor_id'),
        maxCount: uint32(request.max_count, 'max_count'),
      };
    case 'close_cursor':
      return { type, cursorId: int32(request.cursor_id, 'cursor_id') };
    default:
      return (
        storeRequest(request) ?? {
          type: 'on_stream',
          request: streamRequest(request),
          streamId: int32(request.stream_id, 'stream_id'),
        }
      );
  }
}

function pipelineRequest(input: unknown): PipelineRequest {
  const request = object(input, 'Each of "requests"');
  return request.type === 'close' ? { type: 'close' } : (storeRequest(request) ?? streamRequest(request));
}

function storeRequest({ type, sql_id, sql }: Fields): StoreRequest | undefined {
  if (type === 'store_sql') return { type, sqlId: int32(sql_id, 'sql_id'), sql: text(sql, 'sql') };
  return type === 'close_sql' ? { type, sqlId: int32(sql_id, 'sql_id') } : undefined;
}

function streamRequest(request: Fields): StreamRequest<SqlSource> {
  const { type } = request;
  switch (type) {
    case 'execute':
      return { type, statement: statement(request.stmt) };
    case 'batch':
      return { type, steps: steps(request.batch) };
    case 'sequence':
    case 'describe':
      return { type, sql: sqlSource(request) };
    case 'get_autocommit':
      return { type };
    default:
      throw unknownType('request', type);
  }
}

function sqlSource({ sql, sql_id }: Fields): SqlSource {
  return sqlSourceOf(optional(text, sql, 'sql'), optional(int32, sql_id, 'sql_id'));
}

function statement(input: unknown): Statement<SqlSource> {
  const fields = object(input, 'stmt');
  const wantRows = fields.want_rows ?? true;
  if (typeof wantRows !== 'boolean') throw expected('want_rows', 'true or false');
  return {
    sql: sqlSource(fields),
    args: list(fields.args ?? [], 'args').map(value),
    namedArgs: list(fields.named_args ?? [], 'named_args').map((each) => {
      const named = object(each, 'Each of "named_args"');
      return [text(named.name, 'name'), value(named.value)];
    }),
    wantRows,
  };
}

function steps(batch: unknown): Step<SqlSource>[] {
  return fewSteps(list(object(batch, 'batch').steps, 'steps')).map((each, position) => {
    const step = object(each, 'Each of "steps"');
    return {
      condition: optional((input) => condition(input, position, 1), step.condition, 'condition'),
      statement: statement(step.stmt),
    };
  });
}

function condition(input: unknown, position: number, depth: number): Condition {
  const { type, step, cond, conds } = object(input, 'A condition');
  switch (type) {
    case 'ok':
    case 'error':
      return { type, step: earlierStep(uint32(step, 'step'), position) };
    case 'not':
      return { type, condition: condition(cond, position, deeper(depth)) };
    case 'and':
    case 'or':
      return { type, conditions: list(conds, 'conds').map((each) => condition(each, position, deeper(depth))) };
    case 'is_autocommit':
      return { type };
    default:
      throw unknownType('condition', type);
  }
}

function value(input: unknown): ExactValue {
  const fields = object(input, 'An argument, such as {"type": "integer", "value": "1"},');
  switch (fields.type) {
    case 'null':
      return null;
    case 'integer':
      return integer(fields.value);
    case 'float':
      if (typeof fields.value === 'number') return fields.value;
      throw expected('The value of a float', 'a number');
    case 'text':
      return text(fields.value, 'The value of a text');
    case 'blob':
      return blob(text(fields.base64, 'base64'));
    default:
      throw unknownType('value', fields.type);
  }
}

/** The protocol writes an integer as a string. A number is accepted too, if JSON cannot have rounded it. */
function integer(input: unknown): bigint {
  if (typeof input === 'number' && Number.isSafeInteger(input)) return BigInt(input);
  const parsed = typeof input === 'string' && /^[+-]?\d{1,19}$/.test(input) ? BigInt(input) : undefined;
  if (parsed !== undefined && BigInt.asIntN(64, parsed) === parsed) return parsed;
  throw expected('The value of an integer', 'a string of digits that fits in 64 bits');
}

/** Node skips whatever is not Base64, which would store other bytes than the client meant. */
function blob(base64: string): Uint8Array {
  const digits = base64.length - (base64.endsWith('==') ? 2 : Number(base64.endsWith('=')));
  if (digits % 4 === 1 || /[^\w+/-]/.test(base64.slice(0, digits))) throw expected('base64', 'Base64');
  return Buffer.from(base64, 'base64');
}

function optional<Read>(read: (input: unknown, name: string) => Read, input: unknown, name: string): Read | undefined {
  return input === undefined || input === null ? undefined : read(input, name);
}

function object(input: unknown, name: string): Fields {
  if (typeof input === 'object' && input !== null && !Array.isArray(input)) return input as Fields;
  throw expected(name, 'an object');
}

function list(input: unknown, name: string): readonly unknown[] {
  if (Array.isArray(input)) return input;
  throw expected(name, 'an array');
}

function text(input: unknown, name: string): string {
  if (typeof input === 'string') return input;
  throw expected(name, 'a string');
}

function int32(input: unknown, name: string): number {
  if (typeof input === 'number' && (input | 0) === input) return input;
  throw expected(name, 'a 32-bit integer');
}

function uint32(input: unknown, name: string): number {
  if (typeof input === 'number' && input >>> 0 === input) return input;
  throw expected(name, 'an unsigned 32-bit integer');
}

/** `name` is a field's name, or the start of a sentence. */
function expected(name: string, what: string): Violation {
  return new Violation(`${name.includes(' ') ? name : `"${name}"`} must be ${what}.`);
}

function unknownType(of: string, type: unknown): Violation {
  if (typeof type !== 'string') return new Violation(`A ${of} needs a "type".`);
  return new Violation(`There is no type of ${of} named ${JSON.stringify(type.slice(0, 40))}.`);
}
