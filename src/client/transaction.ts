// The public transaction interfaces, and the handles that implement them. A handle validates the application's
// arguments, and queues its statements on one attempt of an interactive transaction. Once the transaction has ended,
// the handle refuses further statements.

import type { Row } from '../protocol/rows.js';
import type { StepResult } from '../protocol/shard-messages.js';
import type { ShardAccess, StatementResult } from '../query/route.js';
import { cancelled, onAbort } from '../runtime/abort.js';
import type { Cancel } from '../runtime/cancel.js';
import { decode } from '../runtime/codec.js';
import { isPlainObject } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { splitScript } from '../sql/syntax/script.js';
import type { Parameters, Value } from '../sql/values.js';
import type { Attempt } from '../transaction-manager/interactive/attempt.js';
import type { RoutingCache } from '../transaction-manager/routing-cache.js';
import type { ProcedureTask, StatementTask } from '../transaction-manager/tasks.js';
import { withCallerStack } from './caller-stack.js';
import { pagesOf, rowsOf } from './iteration.js';
import { CALL_OPTIONS, checkOptions, signalOf, warnOfUnknownOptions } from './options.js';
import { checkText, type Queryable, type QueryOptions, type QueryResult, resultOf, statementOf } from './query.js';
import { type TemplateValue, sql as template } from './template.js';

export interface CommitOption {
  /**
   * Ends the transaction with this statement or call, which saves a round trip. The promise resolves once the
   * transaction has committed. If this statement fails, or any other that is still in progress, the whole transaction
   * is rolled back.
   */
  readonly commit?: boolean | undefined;
  /** Cancels the whole transaction, if it is aborted before this statement or call has ended. */
  readonly signal?: AbortSignal | undefined;
}

/** The transaction that a `db.transaction` callback gets. The rows that it reads are provisional until it commits. */
export interface Transaction extends Queryable {
  query<Result = Value[]>(
    sql: string,
    params: Parameters | undefined,
    options: CommitOption & { readonly rowMode: 'array' },
  ): Promise<QueryResult<Result>>;
  query<Result = Row>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & CommitOption,
  ): Promise<QueryResult<Result>>;
  call<Result = unknown>(name: string, args?: unknown, options?: CommitOption): Promise<Result>;
}

/** The transaction that `db.begin` returns. It is never retried. */
export interface ManualTransaction extends Transaction {
  commit(): Promise<void>;
  /** Does nothing if the transaction has already failed. */
  rollback(): Promise<void>;
  /** Lets `await using` roll the transaction back, unless it has ended. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** @internal */
export class TransactionHandle implements Transaction {
  readonly #attempt: Attempt;
  readonly #routing: RoutingCache;
  #ended = false;

  constructor(attempt: Attempt, routing: RoutingCache) {
    this.#attempt = attempt;
    this.#routing = routing;
  }

  /** Makes the handle refuse further statements. Returns false if it had already ended. */
  static end(handle: TransactionHandle): boolean {
    const wasOpen = !handle.#ended;
    handle.#ended = true;
    return wasOpen;
  }

  static hasEnded(handle: TransactionHandle): boolean {
    return handle.#ended;
  }

  /** Gives direct access to the shards, bypassing the planner. Its catalog is current, and a lock keeps it current. */
  static async shardAccess(transaction: Transaction): Promise<ShardAccess> {
    await transaction.query('SELECT 1');
    return (transaction as TransactionHandle).#attempt.statements.shardAccess;
  }

  async query<Result = Row>(
    sql: string,
    params?: Parameters,
    options?: QueryOptions & CommitOption,
  ): Promise<QueryResult<Result>> {
    const prepare = (): StatementTask => {
      checkCommitOption(options);
      warnOfUnknownOptions(options, 'tx.query');
      const statement = statementOf(sql, params, options);
      if (options === undefined) refuseOptionsAsParameters(statement);
      return this.restrict(statement);
    };
    this.#checkOpen();
    const { statements } = this.#attempt;
    const stopListening = this.#cancelOn(options);
    const result = options?.commit ? this.commitAfter(prepare) : statements.statement(this.#prepare(prepare));
    try {
      return resultOf((await result) as StatementResult, options);
    } catch (error) {
      throw this.forCaller(error);
    } finally {
      stopListening?.();
    }
  }

  async sql<Result = Row>(strings: TemplateStringsArray, ...values: TemplateValue[]): Promise<QueryResult<Result>> {
    const { text, params } = this.#prepare(() => template(strings, ...values));
    return await this.query(text, params);
  }

  iterate<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterableIterator<Result> {
    return rowsOf(this.pages<Result>(sql, params, options));
  }

  pages<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): AsyncIterable<QueryResult<Result>> {
    warnOfUnknownOptions(options, 'tx.iterate');
    return pagesOf(sql, params, options, (statement) => {
      this.#checkOpen();
      return this.#attempt.statements.statement(this.restrict(statement)).catch((error) => {
        throw this.forCaller(error);
      });
    });
  }

  async exec(script: string): Promise<void> {
    this.#checkOpen();
    const statements = this.#prepare(() => splitScript(checkText(script)));
    try {
      await this.#attempt.statements.script(statements);
    } catch (error) {
      throw this.forCaller(error);
    }
  }

  async call<Result = unknown>(name: string, args?: unknown, options?: CommitOption): Promise<Result> {
    const prepare = (): ProcedureTask => {
      // `timeoutMs` has no effect here. It is accepted so that the same code can call a Database or a transaction.
      checkOptions(options, ['commit', ...CALL_OPTIONS], 'tx.call');
      checkCommitOption(options);
      return this.#routing.call(name, args);
    };
    this.#checkOpen();
    const stopListening = this.#cancelOn(options);
    const value = options?.commit ? this.commitAfter(prepare) : this.#attempt.statements.call(this.#prepare(prepare));
    try {
      return decode((await value) as Uint8Array) as Result;
    } catch (error) {
      throw this.forCaller(error);
    } finally {
      stopListening?.();
    }
  }

  protected restrict(statement: StatementTask): StatementTask {
    return statement;
  }

  /** A conflict gets no stack here, because it is common, and the callback usually just runs again. */
  protected forCaller(error: unknown): unknown {
    return error instanceof SprintError && error.code === 'CONFLICT' ? error : withCallerStack(error);
  }

  protected commitAfter(prepare: () => StatementTask | ProcedureTask): Promise<StepResult> {
    this.#ended = true;
    return this.#attempt.commitAfter(prepare);
  }

  /**
   * Runs `prepare`, which validates a statement. If that throws, the statement counts as failed, so that a commit which
   * was issued together with it does not go through.
   */
  #prepare<Prepared>(prepare: () => Prepared): Prepared {
    try {
      return prepare();
    } catch (error) {
      throw this.#attempt.statements.refuse(error);
    }
  }

  #cancelOn(options: CommitOption | undefined): Cancel | undefined {
    if (options?.signal === undefined) return undefined;
    const cancel = (): void => this.#attempt.transaction.cancel(cancelled(options.signal));
    if (options.signal?.aborted) cancel();
    return onAbort(
      this.#prepare(() => signalOf(options)),
      cancel,
    );
  }

  #checkOpen(): void {
    if (this.#ended) throw hasEnded();
  }
}

/** Makes `db.close` wait for a commit that is in progress. */
type Track = <Result>(commit: Promise<Result>) => Promise<Result>;

/** @internal */
export class ManualTransactionHandle extends TransactionHandle implements ManualTransaction {
  readonly #attempt: Attempt;
  readonly #track: Track;
  #commitFailed = false;

  constructor(attempt: Attempt, routing: RoutingCache, track: Track) {
    super(attempt, routing);
    this.#attempt = attempt;
    this.#track = track;
  }

  async commit(): Promise<void> {
    if (!TransactionHandle.end(this)) throw hasEnded();
    await this.#awaitCommit(this.#attempt.commit());
  }

  async rollback(): Promise<void> {
    if (!TransactionHandle.end(this) && !this.#commitFailed) throw hasEnded();
    this.#attempt.transaction.abort(new SprintError('MISUSE', 'The transaction was rolled back.'));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!TransactionHandle.hasEnded(this)) await this.rollback();
  }

  protected override forCaller(error: unknown): unknown {
    return withCallerStack(error);
  }

  protected override commitAfter(prepare: () => StatementTask | ProcedureTask): Promise<StepResult> {
    return this.#awaitCommit(super.commitAfter(prepare));
  }

  async #awaitCommit<Result>(commit: Promise<Result>): Promise<Result> {
    try {
      return await this.#track(commit);
    } catch (error) {
      // A rollback in the caller's `catch` must not hide this error, nor claim to undo what may have committed.
      this.#commitFailed = !(error instanceof SprintError && error.code === 'OUTCOME_UNKNOWN');
      throw withCallerStack(error);
    }
  }
}

function checkCommitOption(options: CommitOption | undefined): void {
  const commit = options?.commit ?? false;
  if (typeof commit !== 'boolean')
    throw new SprintError('MISUSE', `commit must be true or false, not ${String(commit)}.`);
}

/**
 * Catches `tx.query(text, { commit: true })`. Unused named parameters are ignored, so without this check the caller
 * would wrongly believe that the transaction had committed.
 */
function refuseOptionsAsParameters({ sql, params }: StatementTask): void {
  if (!isPlainObject(params) || !('commit' in params) || params.commit !== true) return;
  if (Object.keys(params).length > 1 || /[:@$]commit/.test(sql)) return;
  throw new SprintError('MISUSE', 'Options come after the parameters: write tx.query(text, [], { commit: true }).');
}

function hasEnded(): SprintError {
  return new SprintError(
    'MISUSE',
    'This transaction has ended. Await its statements before it ends, or start another.',
  );
}
