// Converts between the application's view of a statement and the transaction manager's: text and parameters on the way
// in, and rows on the way out. A Database and a Transaction share this code.

import { type Row, rowMakerFor } from '../protocol/rows.js';
import type { StatementResult } from '../query/route.js';
import { isPlainObject } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Parameters, Value } from '../sql/values.js';
import type { StatementTask } from '../transaction-manager/tasks.js';
import type { TemplateValue } from './template.js';

export interface QueryResult<Result = Row> {
  readonly rows: Result[];
  readonly columns: string[];
  /** The number of rows that an INSERT, UPDATE or DELETE changed. */
  readonly changes: number;
  /** The rowid of the last row that this statement inserted, or 0. */
  readonly lastInsertRowid: number | bigint;
}

export interface QueryOptions {
  /** Rows as objects by column name (the default), or as arrays in the order of `columns`. */
  readonly rowMode?: 'object' | 'array';
}

/** What a Database and a Transaction both offer. */
export interface Queryable {
  /** Runs one statement. */
  query<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: QueryOptions & { readonly rowMode: 'array' },
  ): Promise<QueryResult<Result>>;
  query<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): Promise<QueryResult<Result>>;
  /** Runs one statement, written as a tagged template. Its values are always bound as parameters. */
  sql<Result = Row>(strings: TemplateStringsArray, ...values: TemplateValue[]): Promise<QueryResult<Result>>;
  /** Runs one statement, and yields its rows one at a time. The result may be of any size. */
  iterate<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: QueryOptions & { readonly rowMode: 'array' },
  ): AsyncIterableIterator<Result>;
  iterate<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterableIterator<Result>;
  /** @internal Like `iterate`, but yields pages of about a megabyte, each with the column names. */
  pages<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterable<QueryResult<Result>>;
  /** Runs a script of statements without parameters. */
  exec(script: string): Promise<void>;
  /** Runs a procedure on the shard of its key, and returns its value. */
  call<Result = unknown>(name: string, args?: unknown): Promise<Result>;
}

export function checkText(sql: unknown): string {
  if (typeof sql === 'string') return sql;
  throw new SprintError('MISUSE', `SQL must be a string, not ${sql === null ? 'null' : typeof sql}.`);
}

export function statementOf(sql: string, params: Parameters | undefined, options?: QueryOptions): StatementTask {
  const rowMode = options?.rowMode;
  if (rowMode !== undefined && rowMode !== 'object' && rowMode !== 'array') {
    throw new SprintError('MISUSE', `rowMode must be 'object' or 'array', not ${String(rowMode)}.`);
  }
  return { sql: checkText(sql), params: copyParameters(params) };
}

/** A statement may be planned later, or planned again. By then the caller may have reused its array or object. */
export function copyParameters(params: Parameters | undefined): Parameters | undefined {
  if (Array.isArray(params)) return params.slice();
  return isPlainObject(params) ? { ...params } : params;
}

export function resultOf<Result>(result: StatementResult, options?: QueryOptions): QueryResult<Result> {
  const { columns, changes, lastInsertRowid } = result;
  const rows =
    options?.rowMode === 'array' || result.rows.length === 0 ? result.rows : result.rows.map(rowMakerFor(columns));
  return { rows: rows as Result[], columns: columns.slice(), changes, lastInsertRowid };
}
