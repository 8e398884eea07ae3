// The Protobuf encoding of Hrana. The schema names its fields as `messages.ts` does, so most replies need no conversion.

import protobuf from 'protobufjs';
import type { ExactValue } from '../../sql/values.js';
import type { Counts, CursorEntry, Encoding, Failure, Response } from './messages.js';
import { readCursorRequest, readMessage, readPipeline } from './protobuf-reader.js';
import { messageType } from './protobuf-schema.js';

const ROW = messageType('Row');
const SERVER_MESSAGE = messageType('ServerMessage');
const PIPELINE_REPLY = messageType('PipelineReply');
const CURSOR_ENTRY = messageType('CursorEntry');

export const protobufEncoding: Encoding = {
  contentType: 'application/x-protobuf',
  isBinary: true,
  readMessage,
  readPipeline,
  readCursorRequest,
  row: (values) => ROW.encode({ values: values.map(value) }).finish(),
  hello: (error) => SERVER_MESSAGE.encode(error ? { hello_error: { error } } : { hello_ok: {} }).finish(),
  response: (id, response) =>
    SERVER_MESSAGE.encode(
      response.type === 'error' ? { error: { id, error: response } } : { ok: { id, [response.type]: body(response) } },
    ).finish(),
  pipeline: ({ baton, baseUrl }, responses) => {
    const results = responses.map((response) =>
      response.type === 'error' ? { error: response } : { ok: { [response.type]: body(response) } },
    );
    return PIPELINE_REPLY.encode({ baton, base_url: baseUrl, results }).finish();
  },
  cursorHead: ({ baton, baseUrl }) => PIPELINE_REPLY.encodeDelimited({ baton, base_url: baseUrl }).finish(),
  cursorEntries: (entries) => {
    const writer = protobuf.Writer.create();
    for (const each of entries) CURSOR_ENTRY.encode(entry(each), writer.fork()).ldelim();
    return writer.finish();
  },
};

function body(response: Exclude<Response, Failure>): object {
  switch (response.type) {
    case 'execute':
      return { result: withRowid(response.result) };
    case 'batch': {
      const results: Record<number, object> = {};
      const errors: Record<number, object> = {};
      for (const [step, outcome] of response.outcomes.entries()) {
        if (outcome?.type === 'result') results[step] = withRowid(outcome);
        else if (outcome) errors[step] = outcome;
      }
      return { result: { results, errors } };
    }
    case 'describe': {
      const { columns, isExplain, isReadOnly } = response.description;
      const parameters = response.description.parameters.map((name) => ({ name }));
      return { result: { parameters, columns, is_explain: isExplain, is_read_only: isReadOnly } };
    }
    case 'get_autocommit':
      return { is_autocommit: response.isAutocommit };
    case 'fetch_cursor':
      return { entries: response.entries.map(entry), is_done: response.isDone };
    default:
      return {};
  }
}

function entry(of: CursorEntry): object {
  if (of.type === 'row') return { row: of.row };
  return { [of.type]: of.type === 'step_end' ? withRowid(of) : of };
}

function withRowid(counts: Counts): object {
  const { lastInsertRowid } = counts;
  return lastInsertRowid === null ? counts : { ...counts, last_insert_rowid: long(BigInt(lastInsertRowid)) };
}

function value(of: ExactValue): object {
  if (typeof of === 'bigint') return { integer: long(of) };
  if (typeof of === 'string') return { text: of };
  if (typeof of === 'number') return { float: of };
  return of === null ? { null: {} } : { blob: of };
}

function long(integer: bigint): protobuf.Long {
  return { low: Number(BigInt.asIntN(32, integer)), high: Number(integer >> 32n), unsigned: false };
}
