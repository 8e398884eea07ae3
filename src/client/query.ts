// What goes into a statement and what comes out, the same for a Database and a Transaction.

import { type Row, rowMakerFor } from '../protocol/rows.js';
import type { StatementResult } from '../query/route.js';
import { isPlainObject } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Parameter, Parameters, Value } from '../sql/values.js';
import type { StatementTask } from '../transaction-manager/interactive/statement-queue.js';

export interface QueryResult<Result = Row> {
  readonly rows: Result[];
  readonly columns: string[];
  /** The rows that an INSERT, UPDATE or DELETE changed. */
  readonly changes: number;
  /** Of the last row that this statement inserted, or 0. */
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
  /** Runs one statement, written as a tagged template. Its values always bind. */
  sql<Result = Row>(strings: TemplateStringsArray, ...values: Parameter[]): Promise<QueryResult<Result>>;
  /** Runs one statement, and gives its rows one at a time. They may be any number, and the loop holds no lock. */
  iterate<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: QueryOptions & { readonly rowMode: 'array' },
  ): AsyncIterableIterator<Result>;
  iterate<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterableIterator<Result>;
  /** @internal As `iterate`, about a megabyte at a time, and with the columns. */
  pages<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterable<QueryResult<Result>>;
  /** Runs a script of statements without parameters. */
  exec(script: string): Promise<void>;
  /** Runs a procedure on the shard of its key, and gives its value. */
  call<Result = unknown>(name: string, args?: unknown): Promise<Result>;
}

const templateTexts = new WeakMap<TemplateStringsArray, string>();

export function checkText(sql: unknown): string {
  if (typeof sql === 'string') return sql;
  throw new SprintError('MISUSE', `SQL must be a string, not ${sql === null ? 'null' : typeof sql}.`);
}

export function statementOf(sql: string, params: Parameters | undefined, options?: QueryOptions): StatementTask {
  const rowMode = options?.rowMode;
  if (rowMode !== undefined && rowMode !== 'object' && rowMode !== 'array') {
    throw new SprintError('MISUSE', `rowMode must be 'object' or 'array', not ${String(rowMode)}.`);
  }
  return { sql: checkText(sql), params: snapshot(params) };
}

/** The statement may be planned later, or again, and by then the caller may have reused its array or object. */
export function snapshot(params: Parameters | undefined): Parameters | undefined {
  if (Array.isArray(params)) return params.slice();
  return isPlainObject(params) ? { ...params } : params;
}

export function templateText(strings: TemplateStringsArray): string {
  let text = templateTexts.get(strings);
  if (text === undefined) {
    // Called as a function, it would take text with values pasted in for SQL.
    if (!Array.isArray(strings) || !('raw' in strings) || strings.some((part) => typeof part !== 'string')) {
      throw new SprintError(
        'MISUSE',
        'sql is a template tag: write db.sql`…` with valid escapes, or use db.query(text).',
      );
    }
    text = strings.join('?');
    templateTexts.set(strings, text);
  }
  return text;
}

export function resultOf<Result>(result: StatementResult, options?: QueryOptions): QueryResult<Result> {
  const { columns, changes, lastInsertRowid } = result;
  const rows =
    options?.rowMode === 'array' || result.rows.length === 0 ? result.rows : result.rows.map(rowMakerFor(columns));
  return { rows: rows as Result[], columns: columns.slice(), changes, lastInsertRowid };
}
