// The JSON encoding of Hrana. Replies are put together from strings, because their rows have been encoded already.

import type { ExactValue } from '../../sql/values.js';
import { readCursorRequest, readMessage, readPipeline } from './json-reader.js';
import type { Continuation, Counts, CursorEntry, Encoding, Failure, Response, Result } from './messages.js';

const { stringify } = JSON;

export const json: Encoding = {
  contentType: 'application/json',
  isBinary: false,
  readMessage,
  readPipeline,
  readCursorRequest,
  row: (values) => `[${values.map(value).join()}]`,
  hello: (refusal) => (refusal ? `{"type":"hello_error","error":${errorJson(refusal)}}` : '{"type":"hello_ok"}'),
  response: (id, response) =>
    response.type === 'error'
      ? `{"type":"response_error","request_id":${id},"error":${errorJson(response)}}`
      : `{"type":"response_ok","request_id":${id},"response":${responseJson(response)}}`,
  pipeline: (next, responses) => {
    const results = responses.map((response) =>
      response.type === 'error' ? entry(response) : `{"type":"ok","response":${responseJson(response)}}`,
    );
    return `{${continuation(next)},"results":[${results.join()}]}\n`;
  },
  cursorHead: (next) => `{${continuation(next)}}\n`,
  cursorEntries: (entries) => entries.map((each) => `${entry(each)}\n`).join(''),
};

export function errorJson({ message, code, extendedCode }: Failure): string {
  return stringify({ message, code, extended_code: extendedCode });
}

function responseJson(response: Exclude<Response, Failure>): string {
  switch (response.type) {
    case 'execute':
      return `{"type":"execute","result":${result(response.result)}}`;
    case 'batch': {
      const results = response.outcomes.map((outcome) => (outcome?.type === 'result' ? result(outcome) : 'null'));
      const errors = response.outcomes.map((outcome) => (outcome?.type === 'error' ? errorJson(outcome) : 'null'));
      return `{"type":"batch","result":{"step_results":[${results.join()}],"step_errors":[${errors.join()}]}}`;
    }
    case 'describe': {
      const { parameters, columns, isExplain, isReadOnly } = response.description;
      const params = parameters.map((name) => ({ name: name ?? null }));
      return stringify({
        type: 'describe',
        result: { params, cols: columns, is_explain: isExplain, is_readonly: isReadOnly },
      });
    }
    case 'get_autocommit':
      return `{"type":"get_autocommit","is_autocommit":${response.isAutocommit}}`;
    case 'fetch_cursor':
      return `{"type":"fetch_cursor","entries":[${response.entries.map(entry).join()}],"done":${response.isDone}}`;
    default:
      return `{"type":"${response.type}"}`;
  }
}

/** The shards do not count the rows that a statement looks at, so `rows_read` is the number that it returns. */
function result(of: Result): string {
  const { columns, rows, changes, durationMs } = of;
  const statistics = `"rows_read":${rows.length},"rows_written":${changes},"query_duration_ms":${Math.round(durationMs * 1000) / 1000}`;
  return `{"cols":${stringify(columns)},"rows":[${rows.join()}],${counts(of)},${statistics}}`;
}

function counts({ changes, lastInsertRowid }: Counts): string {
  return `"affected_row_count":${changes},"last_insert_rowid":${lastInsertRowid === null ? null : `"${lastInsertRowid}"`}`;
}

function entry(of: CursorEntry): string {
  switch (of.type) {
    case 'step_begin':
      return `{"type":"step_begin","step":${of.step},"cols":${stringify(of.columns)}}`;
    case 'row':
      return `{"type":"row","row":${of.row}}`;
    case 'step_end':
      return `{"type":"step_end",${counts(of)}}`;
    case 'step_error':
      return `{"type":"step_error","step":${of.step},"error":${errorJson(of.failure)}}`;
    case 'error':
      return `{"type":"error","error":${errorJson(of)}}`;
  }
}

function continuation({ baton, baseUrl }: Continuation): string {
  return `"baton":${stringify(baton)},"base_url":${stringify(baseUrl)}`;
}

function value(of: ExactValue): string {
  if (typeof of === 'bigint') return `{"type":"integer","value":"${of}"}`;
  if (typeof of === 'string') return `{"type":"text","value":${stringify(of)}}`;
  if (typeof of === 'number') return `{"type":"float","value":${float(of)}}`;
  if (of === null) return '{"type":"null"}';
  return `{"type":"blob","base64":"${base64Of(of).replace(/=+$/, '')}"}`;
}

export function base64Of(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64');
}

/** A whole number gets a fraction, or Python would read an int. JSON has no infinity, but 9e999 overflows to it. */
function float(number: number): string {
  if (!Number.isFinite(number)) return number > 0 ? '9e999' : '-9e999';
  const digits = Object.is(number, -0) ? '-0' : String(number);
  return /[.e]/.test(digits) ? digits : `${digits}.0`;
}
