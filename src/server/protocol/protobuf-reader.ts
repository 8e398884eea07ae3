// Reads the Protobuf encoding of Hrana's requests. The interfaces describe what the library decodes by the schema: it
// names the member of a `oneof` that is set, and gives null for a message or an optional field that is missing.

import protobuf from 'protobufjs';
import { messageOf } from '../../runtime/realm.js';
import type { ExactValue } from '../../sql/values.js';
import { MAX_PROTOBUF_FIELDS } from '../limits.js';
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
  type StreamRequest,
  sqlSourceOf,
  Violation,
} from './messages.js';
import { messageType } from './protobuf-schema.js';

interface WireValue {
  readonly type?: 'null' | 'integer' | 'float' | 'text' | 'blob';
  readonly integer: protobuf.Long;
  readonly float: number;
  readonly text: string;
  readonly blob: Uint8Array;
}

interface WireSql {
  readonly sql: string | null;
  readonly sql_id: number | null;
}

interface WireStatement extends WireSql {
  readonly args: WireValue[];
  readonly named_args: { readonly name: string; readonly value: WireValue | null }[];
  readonly want_rows: boolean | null;
}

type WireCondition = { readonly type?: Condition['type']; readonly not: WireCondition } & Record<
  'ok' | 'error',
  number
> &
  Record<'and' | 'or', { readonly conditions: WireCondition[] }>;

interface WireBatch {
  readonly steps: { readonly condition: WireCondition | null; readonly statement: WireStatement | null }[];
}

/** The fields of all kinds of request. Each kind has those that the schema gives it. */
interface WireBody extends WireSql, Record<'stream_id' | 'cursor_id' | 'max_count', number> {
  readonly statement: WireStatement | null;
  readonly batch: WireBatch | null;
}

type WireRequest<Type extends string> = { readonly type?: Type } & Record<Type, WireBody>;
type SocketType = Exclude<SocketRequest['type'], 'on_stream'> | StreamRequest['type'];

interface WireMessage {
  readonly type?: ClientMessage['type'];
  readonly hello: { readonly token: string | null };
  readonly request: WireRequest<SocketType> & { readonly id: number };
}

interface WireHttpBody {
  readonly baton: string | null;
  readonly requests: WireRequest<PipelineRequest['type']>[];
  readonly batch: WireBatch | null;
}

const CLIENT_MESSAGE = messageType('ClientMessage');
const PIPELINE = messageType('Pipeline');
const CURSOR_REQUEST = messageType('CursorRequest');

class CountingReader extends protobuf.BufferReader {
  #fields = 0;

  override tag(): number {
    if (++this.#fields <= MAX_PROTOBUF_FIELDS) return super.tag();
    throw new Violation(`A request can have ${MAX_PROTOBUF_FIELDS} fields.`, 'LIMIT');
  }
}

export function readMessage(bytes: Buffer): ClientMessage {
  const { type, hello, request } = decode<WireMessage>(CLIENT_MESSAGE, bytes);
  if (present(type, 'type of message') === 'hello') return { type: 'hello', token: hello.token ?? undefined };
  return { type: 'request', id: request.id, request: socketRequest(request) };
}

export function readPipeline(bytes: Buffer): Pipeline {
  const { baton, requests } = decode<WireHttpBody>(PIPELINE, bytes);
  return { baton: baton ?? undefined, requests: fewRequests(requests).map(pipelineRequest) };
}

export function readCursorRequest(bytes: Buffer): CursorRequest {
  const { baton, batch } = decode<WireHttpBody>(CURSOR_REQUEST, bytes);
  return { baton: baton ?? undefined, steps: steps(batch) };
}

function decode<Wire>(type: protobuf.Type, bytes: Buffer): Wire {
  try {
    return type.decode(new CountingReader(bytes)) as Wire;
  } catch (error) {
    throw error instanceof Violation ? error : new Violation(`The request is not valid Protobuf: ${messageOf(error)}`);
  }
}

function socketRequest(request: WireRequest<SocketType>): SocketRequest {
  const type = present(request.type, 'type of request');
  const body = request[type];
  switch (type) {
    case 'open_stream':
    case 'close_stream':
      return { type, streamId: body.stream_id };
    case 'open_cursor':
      return { type, streamId: body.stream_id, cursorId: body.cursor_id, steps: steps(body.batch) };
    case 'fetch_cursor':
    case 'close_cursor':
      return { type, cursorId: body.cursor_id, maxCount: body.max_count };
    case 'store_sql':
    case 'close_sql':
      return { type, ...storedText(body) };
    default:
      return { type: 'on_stream', streamId: body.stream_id, request: streamRequest(type, body) };
  }
}

function pipelineRequest(request: WireRequest<PipelineRequest['type']>): PipelineRequest {
  const type = present(request.type, 'type of request');
  if (type === 'close') return { type };
  const body = request[type];
  return type === 'store_sql' || type === 'close_sql' ? { type, ...storedText(body) } : streamRequest(type, body);
}

function storedText({ sql_id, sql }: WireSql): { sqlId: number; sql: string } {
  return { sqlId: sql_id ?? 0, sql: sql ?? '' };
}

function streamRequest(type: StreamRequest['type'], body: WireBody): StreamRequest<SqlSource> {
  if (type === 'execute') return { type, statement: statement(body.statement) };
  if (type === 'batch') return { type, steps: steps(body.batch) };
  return type === 'get_autocommit' ? { type } : { type, sql: sqlSource(body) };
}

function sqlSource({ sql, sql_id }: WireSql): SqlSource {
  return sqlSourceOf(sql ?? undefined, sql_id ?? undefined);
}

function statement(input: WireStatement | null): Statement<SqlSource> {
  const wire = present(input, 'statement');
  return {
    sql: sqlSource(wire),
    args: wire.args.map(value),
    namedArgs: wire.named_args.map((named) => [named.name, value(present(named.value, 'value of an argument'))]),
    wantRows: wire.want_rows ?? true,
  };
}

function steps(batch: WireBatch | null): Step<SqlSource>[] {
  return fewSteps(present(batch, 'batch').steps).map((step, position) => ({
    condition: step.condition ? condition(step.condition, position, 1) : undefined,
    statement: statement(step.statement),
  }));
}

function condition(wire: WireCondition, position: number, depth: number): Condition {
  const type = present(wire.type, 'type of condition');
  if (type === 'ok' || type === 'error') return { type, step: earlierStep(wire[type], position) };
  if (type === 'not') return { type, condition: condition(wire.not, position, deeper(depth)) };
  if (type === 'is_autocommit') return { type };
  return { type, conditions: wire[type].conditions.map((each) => condition(each, position, deeper(depth))) };
}

function value(wire: WireValue): ExactValue {
  const type = present(wire.type, 'type of value');
  if (type === 'integer') return (BigInt(wire.integer.high) << 32n) | BigInt(wire.integer.low >>> 0);
  return type === 'null' ? null : wire[type];
}

function present<Field>(field: Field | null | undefined, what: string): Field {
  if (field === null || field === undefined) throw new Violation(`The ${what} is missing or unknown.`);
  return field;
}
