// The texts that a client has stored: for a whole WebSocket, or for one HTTP stream.

import { SprintError } from '../../runtime/sprint-error.js';
import { BUDGET_IS_FULL, inMegabytes, MAX_STORED_BYTES, MAX_STORED_TEXTS, type MemoryBudget } from '../limits.js';
import {
  type Response,
  type SqlSource,
  type Statement,
  type Step,
  type StoreRequest,
  type StreamRequest,
  Violation,
} from '../protocol/messages.js';

export class StoredSql {
  readonly #budget: MemoryBudget;
  readonly #texts = new Map<number, string>();
  #bytes = 0;

  constructor(budget: MemoryBudget) {
    this.#budget = budget;
  }

  answer(request: StoreRequest): Response {
    if (request.type === 'store_sql') this.#store(request.sqlId, request.sql);
    else this.#forget(request.sqlId);
    return { type: request.type };
  }

  /** Call this as the request arrives. By the time that it runs, a later request may have given an id another text. */
  resolve(request: StreamRequest<SqlSource>): StreamRequest {
    switch (request.type) {
      case 'execute':
        return { type: 'execute', statement: this.#statement(request.statement) };
      case 'batch':
        return { type: 'batch', steps: this.#steps(request.steps) };
      case 'get_autocommit':
        return request;
      default:
        return { type: request.type, sql: this.#text(request.sql) };
    }
  }

  close(): void {
    for (const id of this.#texts.keys()) this.#forget(id);
  }

  #steps(steps: readonly Step<SqlSource>[]): Step[] {
    return steps.map(({ condition, statement }) => ({ condition, statement: this.#statement(statement) }));
  }

  #statement({ sql, args, namedArgs, wantRows }: Statement<SqlSource>): Statement {
    return { sql: this.#text(sql), args, namedArgs, wantRows };
  }

  #text(source: SqlSource): string {
    const text = typeof source === 'string' ? source : this.#texts.get(source);
    if (text === undefined) throw new SprintError('MISUSE', `No SQL is stored under the id ${source}.`);
    return text;
  }

  #store(id: number, sql: string): void {
    if (this.#texts.has(id)) throw new Violation(`SQL is already stored under the id ${id}.`);
    if (this.#texts.size >= MAX_STORED_TEXTS || this.#bytes + sql.length > MAX_STORED_BYTES) {
      const limit = `${MAX_STORED_TEXTS} texts, of ${inMegabytes(MAX_STORED_BYTES)} in all`;
      throw new SprintError('LIMIT', `A client can store ${limit}. Close some.`);
    }
    if (!this.#budget.admits(this.#bytes + sql.length)) throw new SprintError('LIMIT', BUDGET_IS_FULL);
    this.#texts.set(id, sql);
    this.#grow(sql.length);
  }

  #forget(id: number): void {
    this.#grow(-(this.#texts.get(id)?.length ?? 0));
    this.#texts.delete(id);
  }

  #grow(bytes: number): void {
    this.#bytes += bytes;
    this.#budget.bytes += bytes;
  }
}
