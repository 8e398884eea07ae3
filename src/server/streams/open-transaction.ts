// The transaction that a stream has begun. Once it has failed, it refuses every statement until the client rolls it
// back. Otherwise a client that missed the error would commit the rest of its statements one by one, or would take a
// second COMMIT for a success.

import type { ConnectionState } from '../../query/connection-state.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { sleep } from '../../runtime/timers.js';
import { quoteName } from '../../sql/names.js';
import type { Control } from '../../sql/syntax/control.js';
import type { Attempt } from '../../transaction-manager/interactive/attempt.js';
import type { StatementQueue } from '../../transaction-manager/interactive/statement-queue.js';
import { timedOut } from '../../transaction-manager/requests/errors.js';
import { pauseBeforeRetry, type TransactionManager } from '../../transaction-manager/transaction-manager.js';

const ROLLED_BACK = new SprintError('MISUSE', 'The transaction was rolled back.');

export interface Beginning {
  readonly readOnly: boolean;
  /** The name of the SAVEPOINT that began the transaction, unless BEGIN did. Releasing that savepoint commits. */
  readonly savepoint: string | undefined;
  readonly deadlineMs: number;
}

export class OpenTransaction {
  readonly beginning: Beginning;
  /** Until the request that began it is answered, the client knows nothing of it, so it can run again. */
  isUnseen = true;
  readonly #manager: TransactionManager;
  readonly #state: ConnectionState;
  readonly #ageMs: number;
  /** The savepoints that were made after the beginning. */
  #savepoints: string[] = [];
  /** It starts with the first statement, so BEGIN itself cannot fail. */
  #attempt: Attempt | undefined;
  /** The error that ended the transaction, once the client has had it or is owed it. */
  #failure: SprintError | undefined;
  #retries = 0;

  constructor(manager: TransactionManager, state: ConnectionState, beginning: Beginning) {
    this.beginning = beginning;
    this.#manager = manager;
    this.#state = state;
    this.#ageMs = manager.client.nextAgeMs();
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  /** Issues a statement or a call. An error leaves the transaction open, as in SQLite, unless it has ended it. */
  async run<Result>(issue: (statements: StatementQueue) => Promise<Result>): Promise<Result> {
    if (this.#failure) throw refusalAfter(this.#failure);
    try {
      this.#attempt ??= this.#start();
      return await issue(this.#attempt.statements);
    } catch (error) {
      const ending = this.#attempt ? this.#attempt.transaction.error : error;
      if (!ending) throw error;
      this.fail(ending);
      // The statement's own error may rest on reads that can no longer be confirmed (rule 5).
      throw error instanceof SprintError ? ending : error;
    }
  }

  /** Whether this statement commits the transaction. */
  isCommittedBy(control: Control): boolean {
    if (control.verb !== 'release') return control.verb === 'commit';
    return control.name === this.beginning.savepoint && !this.#savepoints.includes(control.name);
  }

  /** Call this for each control statement that has succeeded inside the transaction. */
  note(control: Control): void {
    if (!('name' in control)) return;
    const depth = this.#savepoints.lastIndexOf(control.name);
    if (control.verb === 'savepoint') this.#savepoints.push(control.name);
    else this.#savepoints.length = control.verb === 'release' ? depth : depth + 1;
  }

  async commit(): Promise<void> {
    if (this.#failure) throw refusalAfter(this.#failure);
    try {
      await this.#attempt?.commit();
    } catch (error) {
      this.fail(error);
      throw error;
    }
  }

  /** The rows and errors of an unseen transaction are about to become a final answer, so they are confirmed (rule 5). */
  async rollBack(): Promise<void> {
    // A rollback must not claim to undo what may have committed.
    if (this.#failure?.code === 'OUTCOME_UNKNOWN') throw this.#failure;
    if (this.isUnseen && !this.#failure) await this.#attempt?.release();
    else this.abort();
  }

  abort(): void {
    this.fail(ROLLED_BACK);
  }

  /** Frees the transaction's locks at once. A commit that is under way goes on. */
  fail(error: unknown): void {
    this.#failure ??= error instanceof SprintError ? error : ROLLED_BACK;
    this.#attempt?.transaction.abort(this.#failure);
  }

  /** Returns to just after the beginning. The transaction keeps its age, so it soon becomes one that none can wound. */
  async restart(): Promise<void> {
    this.abort();
    const pauseMs = pauseBeforeRetry(this.#retries++);
    if (pauseMs > 0) await sleep(pauseMs);
    this.#attempt = undefined;
    this.#failure = undefined;
    this.#savepoints = [];
  }

  #start(): Attempt {
    const { client } = this.#manager;
    const { deadlineMs, savepoint } = this.beginning;
    if (client.failure) throw client.failure;
    if (client.clock.nowMs() > deadlineMs) throw timedOut();
    const attempt = this.#manager.begin(this.#state, deadlineMs, this.#ageMs);
    // If this fails, the whole attempt has, and the statement that follows reports it.
    if (savepoint !== undefined)
      attempt.statements.statement({ sql: `SAVEPOINT ${quoteName(savepoint)}`, params: undefined }).catch(() => {});
    return attempt;
  }
}

function refusalAfter(failure: SprintError): SprintError {
  if (failure.code === 'OUTCOME_UNKNOWN') return failure;
  const cause = failure.message.replace(/\.?$/, '.');
  return new SprintError(failure.code, `The transaction has failed, and needs a ROLLBACK. The cause: ${cause}`);
}
