// The messages of Hrana, the protocol of libSQL, in a form that both of its encodings share.

import { SprintError } from '../../runtime/sprint-error.js';
import type { ExactValue } from '../../sql/values.js';
import { MAX_BATCH_STEPS, MAX_CONDITION_DEPTH, MAX_PIPELINE_REQUESTS } from '../limits.js';

/** A text of SQL, or the id under which the client has stored one. */
export type SqlSource = string | number;

export interface Statement<Sql = string> {
  readonly sql: Sql;
  readonly args: readonly ExactValue[];
  readonly namedArgs: readonly (readonly [name: string, value: ExactValue])[];
  readonly wantRows: boolean;
}

export type Condition =
  | { readonly type: 'ok' | 'error'; readonly step: number }
  | { readonly type: 'not'; readonly condition: Condition }
  | { readonly type: 'and' | 'or'; readonly conditions: readonly Condition[] }
  | { readonly type: 'is_autocommit' };

export interface Step<Sql = string> {
  readonly condition: Condition | undefined;
  readonly statement: Statement<Sql>;
}

/** A request that runs on a stream, over either transport. */
export type StreamRequest<Sql = string> =
  | { readonly type: 'execute'; readonly statement: Statement<Sql> }
  | { readonly type: 'batch'; readonly steps: readonly Step<Sql>[] }
  | { readonly type: 'sequence' | 'describe'; readonly sql: Sql }
  | { readonly type: 'get_autocommit' };

export type StoreRequest =
  | { readonly type: 'store_sql'; readonly sqlId: number; readonly sql: string }
  | { readonly type: 'close_sql'; readonly sqlId: number };

export type PipelineRequest = StreamRequest<SqlSource> | StoreRequest | { readonly type: 'close' };

export interface Pipeline {
  readonly baton: string | undefined;
  readonly requests: readonly PipelineRequest[];
}

export interface CursorRequest {
  readonly baton: string | undefined;
  readonly steps: readonly Step<SqlSource>[];
}

export type SocketRequest =
  | StoreRequest
  | { readonly type: 'on_stream'; readonly streamId: number; readonly request: StreamRequest<SqlSource> }
  | { readonly type: 'open_stream' | 'close_stream'; readonly streamId: number }
  | {
      readonly type: 'open_cursor';
      readonly streamId: number;
      readonly cursorId: number;
      readonly steps: readonly Step<SqlSource>[];
    }
  | { readonly type: 'fetch_cursor'; readonly cursorId: number; readonly maxCount: number }
  | { readonly type: 'close_cursor'; readonly cursorId: number };

export type ClientMessage =
  | { readonly type: 'hello'; readonly token: string | undefined }
  | { readonly type: 'request'; readonly id: number; readonly request: SocketRequest };

/** A row, or a whole message: text in JSON, and bytes in Protobuf. */
export type Encoded = string | Uint8Array;

export interface Column {
  readonly name: string;
  readonly decltype: string | null;
}

export interface Failure {
  readonly type: 'error';
  readonly code: string;
  readonly message: string;
  /** SQLite's extended code, if `code` is the primary one of it. */
  readonly extendedCode?: string;
}

export interface Counts {
  readonly changes: number;
  readonly lastInsertRowid: number | bigint | null;
}

export interface Result extends Counts {
  readonly type: 'result';
  readonly columns: readonly Column[];
  readonly rows: readonly Encoded[];
  /** In a cursor, the rows that follow those. */
  readonly more: Pages | undefined;
  readonly durationMs: number;
}

export interface Pages {
  /** Gives undefined after the last page. */
  next(): Promise<readonly Encoded[] | undefined>;
  close(): void;
}

/** What has come of a step of a batch. One that was skipped has no outcome. */
export type Outcome = Result | Failure | undefined;

export interface Description {
  readonly parameters: readonly (string | undefined)[];
  readonly columns: readonly Column[];
  readonly isExplain: boolean;
  readonly isReadOnly: boolean;
}

export type CursorEntry =
  | { readonly type: 'step_begin'; readonly step: number; readonly columns: readonly Column[] }
  | { readonly type: 'row'; readonly row: Encoded }
  | ({ readonly type: 'step_end' } & Counts)
  | { readonly type: 'step_error'; readonly step: number; readonly failure: Failure }
  | Failure;

export type Response =
  | Failure
  | { readonly type: 'execute'; readonly result: Result }
  | { readonly type: 'batch'; readonly outcomes: readonly Outcome[] }
  | { readonly type: 'describe'; readonly description: Description }
  | { readonly type: 'get_autocommit'; readonly isAutocommit: boolean }
  | { readonly type: 'fetch_cursor'; readonly entries: readonly CursorEntry[]; readonly isDone: boolean }
  | { readonly type: 'sequence' | 'close' | 'store_sql' | 'close_sql' }
  | { readonly type: 'open_stream' | 'close_stream' | 'open_cursor' | 'close_cursor' };

/** Where an HTTP client sends its stream's next request. */
export interface Continuation {
  readonly baton: string | null;
  readonly baseUrl: string | null;
}

/** The methods that read throw `Violation`. */
export interface Encoding {
  readonly contentType: string;
  readonly isBinary: boolean;
  readMessage(bytes: Buffer): ClientMessage;
  readPipeline(bytes: Buffer): Pipeline;
  readCursorRequest(bytes: Buffer): CursorRequest;
  row(values: readonly ExactValue[]): Encoded;
  hello(refusal: Failure | undefined): Encoded;
  response(id: number, response: Response): Encoded;
  pipeline(next: Continuation, responses: readonly Response[]): Encoded;
  cursorHead(next: Continuation): Encoded;
  cursorEntries(entries: readonly CursorEntry[]): Encoded;
}

/** The client has broken the protocol. That ends its WebSocket, or its HTTP request. */
export class Violation extends SprintError {
  constructor(message: string, code: 'MISUSE' | 'LIMIT' = 'MISUSE') {
    super(code, message);
  }
}

export function sqlSourceOf(sql: string | undefined, sqlId: number | undefined): SqlSource {
  const source = sql ?? sqlId;
  if (source !== undefined && (sql === undefined || sqlId === undefined)) return source;
  throw new Violation('A statement needs either "sql" or "sql_id".');
}

/** A condition of the step at `position` may look only at the steps before it. */
export function earlierStep(step: number, position: number): number {
  if (step >= 0 && step < position) return step;
  throw new Violation(`The condition of step ${position} names step ${step}, which does not come before it.`);
}

export function deeper(depth: number): number {
  if (depth < MAX_CONDITION_DEPTH) return depth + 1;
  throw new Violation(`Conditions can nest ${MAX_CONDITION_DEPTH} deep.`, 'LIMIT');
}

export function fewSteps<Item>(steps: readonly Item[]): readonly Item[] {
  if (steps.length <= MAX_BATCH_STEPS) return steps;
  throw new Violation(`A batch or a sequence can have ${MAX_BATCH_STEPS} statements.`, 'LIMIT');
}

export function fewRequests<Item>(requests: readonly Item[]): readonly Item[] {
  if (requests.length <= MAX_PIPELINE_REQUESTS) return requests;
  throw new Violation(`A pipeline can have ${MAX_PIPELINE_REQUESTS} requests.`, 'LIMIT');
}

export function failure(code: string, message: string): Failure {
  return { type: 'error', code, message };
}

/** Gives an error the code that libSQL's clients expect: SQLite's primary one, and SQLITE_BUSY for a conflict. */
export function failureOf({ code, message, transactionId }: SprintError): Failure {
  if (code === 'CONFLICT') return failure('SQLITE_BUSY', `database is locked: ${message}`);
  if (code === 'OUTCOME_UNKNOWN') {
    const cause = message.replace(/ Ask db\.outcome.*/, '');
    return failure(code, `${cause} Before you run it again, ask GET /outcome/${transactionId}`);
  }
  if (code === 'TIMEOUT') return failure(code, message.replace('timeoutMs', "the server's --timeout"));
  const primary = /^SQLITE_[A-Z]+/.exec(code)?.[0] ?? code;
  return primary === code ? failure(code, message) : { ...failure(primary, message), extendedCode: code };
}
