import type { Row } from '../resource-manager/rows.js';
import { decode } from '../runtime/codec.js';
import { SprintError } from '../runtime/sprint-error.js';
import { splitScript } from '../sql/script.js';
import type { Parameter, Parameters } from '../sql/values.js';
import type { Planner } from '../transaction-manager/planner.js';
import type { Session } from '../transaction-manager/route.js';
import type { Running } from '../transaction-manager/transaction-manager.js';
import {
  checkText,
  type Queryable,
  type QueryOptions,
  type QueryResult,
  resultOf,
  statementOf,
  templateText,
} from './query.js';

/** The transaction of a `db.transaction` callback. Its rows are provisional until it commits. */
export interface Transaction extends Queryable {}

/** The transaction of `db.begin`. It is never run again. */
export interface ManualTransaction extends Transaction {
  commit(): Promise<void>;
  /** Does nothing if the transaction has already failed. */
  rollback(): Promise<void>;
}

/** @internal */
export class TransactionHandle implements Transaction {
  readonly #running: Running;
  readonly #planner: Planner;
  #ended = false;

  constructor(running: Running, planner: Planner) {
    this.#running = running;
    this.#planner = planner;
  }

  /** Takes no more statements. Tells whether it took them until now. */
  static end(handle: TransactionHandle): boolean {
    const wasOpen = !handle.#ended;
    handle.#ended = true;
    return wasOpen;
  }

  static hasEnded(handle: TransactionHandle): boolean {
    return handle.#ended;
  }

  /** The way to the shards, past the planner. Its catalog is current, and stays so. */
  static async session(transaction: Transaction): Promise<Session> {
    await transaction.query('SELECT 1');
    return (transaction as TransactionHandle).#running.statements.session;
  }

  async query<Result = Row>(sql: string, params?: Parameters, options?: QueryOptions): Promise<QueryResult<Result>> {
    this.#checkOpen();
    return resultOf(await this.#running.statements.statement(statementOf(sql, params, options)), options);
  }

  async sql<Result = Row>(strings: TemplateStringsArray, ...values: Parameter[]): Promise<QueryResult<Result>> {
    return await this.query(templateText(strings), values);
  }

  async exec(script: string): Promise<void> {
    this.#checkOpen();
    await this.#running.statements.script(splitScript(checkText(script)));
  }

  async call<Result = unknown>(name: string, args?: unknown): Promise<Result> {
    this.#checkOpen();
    return decode(await this.#running.statements.call(this.#planner.call(name, args))) as Result;
  }

  #checkOpen(): void {
    if (this.#ended) throw hasEnded();
  }
}

/** @internal */
export class ManualTransactionHandle extends TransactionHandle implements ManualTransaction {
  readonly #running: Running;
  readonly #track: (commit: Promise<void>) => Promise<void>;
  #commitFailed = false;

  constructor(running: Running, planner: Planner, track: (commit: Promise<void>) => Promise<void>) {
    super(running, planner);
    this.#running = running;
    this.#track = track;
  }

  async commit(): Promise<void> {
    if (!TransactionHandle.end(this)) throw hasEnded();
    try {
      await this.#track(this.#running.commit());
    } catch (error) {
      // A rollback in the caller's `catch` must not hide this error, nor claim to undo what may have committed.
      this.#commitFailed = !(error instanceof SprintError && error.code === 'OUTCOME_UNKNOWN');
      throw error;
    }
  }

  async rollback(): Promise<void> {
    if (!TransactionHandle.end(this) && !this.#commitFailed) throw hasEnded();
    this.#running.transaction.abort(new SprintError('MISUSE', 'The transaction was rolled back.'));
  }
}

function hasEnded(): SprintError {
  return new SprintError(
    'MISUSE',
    'This transaction has ended. Await its statements before it ends, or start another.',
  );
}
